"""What each reported quantity is in the real population, and how to measure that in a study.

A measure takes a `Row`. Its docstring is the sentence that docs/quantities.md gives the user.
"""

from functools import reduce

import numpy as np
from field.mothers import NONE
from field.population import NOWHERE, by_rule
from field.truth import GONE, Measured, Row, per_unit_time, share
from scipy.special import logit


def realised(measure):
    """Marks a measure of what happened in this very population, as opposed to a long-run rate."""
    measure.realised = True
    return measure


# Survival and movement


def _survival(row, at_risk, lasted, **how):
    return per_unit_time(
        (start_group, start_group & lasted(end), length)
        for start, end, length in row.intervals(**how)
        for start_group in [at_risk(start) & row.describes(start)]
    )


def _marked(animals):
    return animals.present & animals.released


def _in_the_area(animals):
    return animals.alive & (animals.place != GONE)


def apparent_survival(row):
    """The share of marked animals that is alive and has not left for good one unit of time later."""
    return _survival(row, _marked, _in_the_area)


def population_survival(row):
    """The share of all animals that is alive and has not left for good one unit of time later."""
    return _survival(row, lambda animals: animals.present, _in_the_area)


def resident_survival(row):
    """The share of marked residents that is alive and has not left one unit of time later."""
    return _survival(row, lambda start: _marked(start) & (start.place != "T"), _in_the_area)


def true_survival(row):
    """The share of marked animals that is alive, anywhere, one unit of time later."""
    return _survival(row, lambda animals: animals.alive & animals.released, lambda end: end.alive)


def _moving(row, origin, destination):
    return share(
        (start.alive & start.released & end.alive & origin(start), destination(end))
        for start, end, _ in row.intervals()
    )


def move(row):
    """Of the animals in one state that survive to the next occasion, the share then in another."""
    return share(
        (start.present & end.present & row.describes(start), row.describes(end, "to"))
        for start, end, _ in row.intervals()
    )


def _here(animals):
    return animals.place == "A"


def _away(animals):
    return animals.place != "A"


def leaving(row):
    """Of the animals present in a session that survive to the next, the share then away."""
    return _moving(row, lambda start: _here(start) & row.describes(start), _away)


def staying_away(row):
    """Of the animals away in a session that survive to the next, the share still away."""
    return _moving(row, lambda start: _away(start) & row.describes(start), _away)


def fidelity(row):
    """Of the animals that can be caught and survive to the next occasion, the share that still can."""
    return _moving(row, lambda start: _here(start) & row.describes(start), _here)


def returning(row):
    """Of the animals that are away and survive to the next occasion, the share that is back."""
    return _moving(row, lambda start: _away(start) & row.describes(start), _here)


def transience(row):
    """The share of newly marked animals that were only passing through."""
    return share((_new(animals, row), animals.place == "T") for animals in _releases(row))


def leaving_a_state(row):
    """Of the survivors that have been in a state for so long, the share that leaves it."""
    return share(
        (start.present & end.present & row.describes(start), start.place != end.place)
        for start, end, _ in row.intervals()
    )


def destination(row):
    """Of the animals that leave a state, the share that goes to each other one."""
    return share(
        (
            (start.place == row["stratum"]) & end.present & (start.place != end.place),
            end.place == row["tostratum"],
        )
        for start, end, _ in row.intervals()
    )


def tag_loss(row):
    """The share of tagged survivors that lose their tag in one unit of time."""
    return 1 - per_unit_time(
        (tagged, tagged & (end.tags == "+"), length)
        for start, end, length in row.intervals()
        for tagged in [start.released & end.alive & (start.tags == "+")]
    )


def double_tag_loss(row):
    """Of survivors with both tags, the share that has each pair of tags one unit of time later."""
    world, wanted = row.world, row["stratum"].replace("1", "+").replace("0", "-")
    return share(
        (start.released & later.alive & (start.tags == "++"), later.tags == wanted)
        for start, _, _ in row.intervals()
        for later in [world.at(start.time[0] + 1, left_alone=True)]
    )


# Detection, and what is recorded


def _available(animals, row):
    unobservable = np.isin(animals.place, ["away", "N"]) & ("stratum" not in row.labels)
    return animals.present & animals.on_site & ~unobservable & row.describes(animals)


def _new(animals, row):
    return animals.caught & ~animals.marked & animals.present & row.describes(animals)


def detection(row):
    """The share of the marked animals that are there to be seen that is seen on an occasion."""
    return share((_available(a, row) & a.marked, a.caught) for a in row.samples())


def catchability(row):
    """The share of all animals that are there to be caught, marked or not, that is caught."""
    return share((_available(a, row), a.caught) for a in row.samples())


def first_capture(row):
    """The share of the animals present, and not yet caught in this session, that is caught."""
    return share((_available(a, row) & ~a.caught_this_session, a.caught) for a in row.samples())


def recapture(row):
    """The share of the animals already caught in this session that is caught again."""
    return share((_available(a, row) & a.caught_this_session, a.caught) for a in row.samples())


def class_share(row):
    """The share of all animals present, caught or not, that is in a hidden class."""
    wanted = row.labels.get("mixture", 1)
    return share((a.present, row.functions["mixture"](a) == wanted) for a in row.samples())


def _releases(row):
    """The first sample or all the later ones, if the row tells the first cohort from the rest."""
    samples = list(row.samples())
    if "Cohort" not in row.labels:
        return samples
    return samples[1:] if row["Cohort"] else samples[:1]


def first_state(row):
    """The share of newly marked animals that is in a state, whether or not that was recorded."""
    return share((_new(a, row.without("stratum")), row.describes(a)) for a in _releases(row))


def first_class(row):
    """The share of newly marked animals that is in the first hidden class."""
    return share((_new(a, row), row.functions["stratum"](a) == "class1") for a in _releases(row))


def first_history(row):
    """Of the animals newly marked in a state, the share with each unseen past."""
    return share(
        (a.caught & ~a.marked & (a.place == row["stratum"]), row.functions["past"](a) == wanted)
        for wanted in [row["tostratum"]]
        for a in row.samples()
    )


def _sightings(row):
    """For each sample: the animals seen, and what was written of each one's state."""
    for animals in row.samples():
        table = row.study.table
        page = table[
            (table.season % 100 == animals.session[0]) & (table.night == animals.sample[0])
        ]
        written = np.full(len(animals.ring), "", object)
        written[page.ring] = page.state
        yield animals, written.astype(str)


def state_recorded(row):
    """The share of resightings in which the animal's state is recorded."""
    return share(
        (a.caught & a.marked & row.describes(a), np.char.find(np.char.lower(written), "u") < 0)
        for a, written in _sightings(row)
    )


def record(row):
    """Of the sightings of animals in a state, the share in which each record is made."""
    return share(
        (a.caught & a.marked & row.describes(a), written == row["obs.stratum"])
        for a, written in _sightings(row)
    )


def arrival(row):
    """Of the animals that will come this season and have not yet, the share that comes next."""
    return share(
        (a.present & a.waiting & (a.place != "N") & row.describes(a), a.on_site)
        for a in row.samples()
    )


def staying(row):
    """Of the animals on the site at one sample, the share still there at the next."""
    samples = list(row.samples())
    return share(
        (now.on_site & ~now.killed & (now.place != "N") & row.describes(now), later.on_site)
        for now, later in zip(samples, samples[1:], strict=False)  # noqa: RUF007
        if later.sample[0] > 1
    )


# Reports between captures


def _reports(row):
    """For each interval: the marked animals, and which die, are reported and are resighted."""
    study, (seen, when) = row.study, row.study.resightings
    for start, end, _ in row.intervals(left_alone=False):
        marked = start.released & study.population.alive(start.time[0] + 1e-8)
        resighted = np.isin(start.ring, seen[(start.time[0] <= when) & (when < end.time[0])])
        yield marked & row.describes(start), ~end.alive, study.reported, resighted


def reporting(row):
    """The share of the marked animals that die that is found and reported."""
    return share((marked & dies, reported) for marked, dies, reported, _ in _reports(row))


def recovery(row):
    """The share of the marked animals alive at the start of an interval that is reported dead in it."""
    return share((marked, dies & reported) for marked, dies, reported, _ in _reports(row))


def resighting(row):
    """The share of the marked animals that survive an interval that is seen alive during it."""
    return share((marked & ~dies, seen) for marked, dies, _, seen in _reports(row))


def resighting_before_death(row):
    """The share of those that die unreported in an interval that was seen alive in it first."""
    return share((marked & dies & ~found, seen) for marked, dies, found, seen in _reports(row))


# Abundance


def _there(animals, row):
    unobservable = np.isin(animals.place, ["away", "N"]) & ("stratum" not in row.labels)
    return animals.present & ~unobservable & row.describes(animals)


@realised
def abundance(row):
    """The number of animals in the study area at that time, caught or not."""
    animals = row.now() if "time" in row.labels else row.world.at(row.world.occasions[0])
    return _there(animals, row).sum()


@realised
def never_caught(row):
    """The number of animals that were there to be caught in a session, and were not."""
    samples = list(row.samples())
    sessions = [
        _there(first, row) & ~(last.caught_this_session | last.caught)
        for first, last in zip(
            samples[:: row.study.fieldwork.samples],
            samples[row.study.fieldwork.samples - 1 :: row.study.fieldwork.samples],
            strict=True,
        )
    ]
    return np.mean([missed.sum() for missed in sessions])


def _presence(row, left_alone=False):
    """By occasion and animal: who is present, and who is there for the first time."""
    present = np.array([row.world.at(t, left_alone).present for t in row.world.occasions])
    return present, present & (present.cumsum(axis=0) == 1)


def _entering(row):
    """By occasion and animal: who is there for the first time, with the row's labels then."""
    described = [row.describes(row.world.at(time)) for time in row.world.occasions]
    return _presence(row)[1] & described


@realised
def superpopulation(row):
    """The number of animals that were present on at least one occasion."""
    return _entering(row).sum()


@realised
def never_seen(row):
    """The number of animals that were present on some occasion, and were never caught."""
    return (_entering(row).any(axis=0) & np.isinf(row.study.marked)).sum()


@realised
def entrants(row):
    """The number of animals that are present on that occasion for the first time."""
    return _entering(row)[row.occasion()].sum()


def entry(row):
    """The share of the superpopulation, or of those that enter in a state, that enters then."""
    entering = _entering(row)
    return entering[row.occasion()].sum() / entering.sum()


def entry_state(row):
    """The share of the superpopulation that is in a state when first present."""
    return _entering(row).sum() / _presence(row)[1].sum()


def _stays(row):
    """The first and the last occasion, from 1, of each animal that is ever present."""
    present, entering = _presence(row, left_alone=True)
    ever = present.any(axis=0) & row.describes(row.world.at(row.world.occasions[0]))
    return entering.argmax(axis=0)[ever] + 1, len(present) - present[::-1].argmax(axis=0)[ever]


def ingress(row):
    """The mean number of the first occasion on which an animal is present."""
    return _stays(row)[0].mean()


def egress(row):
    """The mean number of the last occasion on which an animal is present, were none removed."""
    return _stays(row)[1].mean()


def residence(row):
    """The mean number of the study's occasions on which an animal is present, were none removed."""
    first, last = _stays(row)
    return (last + 1 - first).mean()


def full_residence(row):
    """The mean number of occasions of presence, were each followed for as long as the study lasts."""
    occasions, (present, entering) = row.world.occasions, _presence(row, left_alone=True)
    ever = present.any(axis=0) & row.describes(row.world.at(occasions[0]))
    entered = occasions[entering.argmax(axis=0)]
    population = row.study.left_alone
    places = [population.place(entered + lag)[ever] for lag in occasions - occasions[0]]
    return np.isin(places, [NOWHERE, GONE], invert=True).sum(axis=0).mean()


# Growth


def _turnover(row):
    """For each interval: who is left after its first captures, survives it, and ends it."""
    for start, end, length in row.intervals(left_alone=False):
        left = start.present & row.study.population.alive(start.time[0] + 1e-8)
        left, after = left & row.describes(start), end.present & row.describes(end)
        yield left, left & after, after, length


@realised
def growth(row):
    """The factor by which numbers change in one unit of time, leaving aside losses on capture."""
    return per_unit_time((left, after, length) for left, _, after, length in _turnover(row))


def recruitment(row):
    """The new animals, born or moved in, that are there one unit of time later for each one now."""
    survival = per_unit_time((left, old, length) for left, old, _, length in _turnover(row))
    return Measured(growth(row) - survival).with_error(growth(row).error)


def seniority(row):
    """The share of the animals present that was already there one unit of time before."""
    return per_unit_time((after, old, length) for _, old, after, length in _turnover(row))


@realised
def mean_growth(row):
    """The geometric mean of the growth that happened, from the first occasion to the last."""
    factors = [after.sum() / left.sum() for left, _, after, _ in _turnover(row)]
    return np.prod(factors) ** (1 / np.ptp(row.world.times))


def long_run_growth(row):
    """The growth that these birth and death rates give on average, without this population's luck."""
    return mean_growth(row)


# Known fates


def collar_survival(row):
    """The share of collared animals that is alive one unit of time later."""
    return _survival(
        row, lambda start: start.alive & start.released, lambda end: end.alive, labelled_by_end=True
    )


def whole_study_survival(row):
    """The share of the animals followed from the first interval that is alive after the last."""
    start, end = (row.world.at(time) for time in row.world.occasions[[0, -1]])
    return share(
        [(start.alive & (row.study.marked <= start.time) & row.describes(start), end.alive)]
    )


def _nest_days(row):
    """For each day: the nests that are active, and whether they last until the next."""
    for start, end, _ in row.intervals():
        active = start.alive & (start.age < row.study.fieldwork.period)
        yield active & row.describes(start), end.alive


def daily_survival(row):
    """The share of active nests that is still active on the next day."""
    return share(_nest_days(row))


def whole_season_survival(row):
    """The product of daily survival over the whole season, which is longer than any nest lasts."""
    return np.prod([share([day]) for day in _nest_days(row)])


def nest_success(row):
    """The share of all nests laid, found or not, that lasts the nesting period."""
    nests = row.study.population
    return np.mean(nests.died > nests.born + row["days"])


# Mothers and their young


def _families(row):
    """For each year: the marked mothers, where they are next year, and their young in both."""
    for start, end, _ in row.intervals():
        ages, later = (row.study.young[round(a.time[0])] for a in (start, end))
        yield start, end, ages, later


def _with_her_next_year(row, ages_of_young, mother_lives):
    oldest = row.study.fieldwork.breeding.oldest
    return share(
        (
            start.alive & start.released & (end.alive | (not mother_lives))
            & np.isin(ages[:, 0], ages_of_young) & (ages[:, 1] == NONE),
            later[:, 0] == np.minimum(ages[:, 0] + 1, oldest),
        )
        for start, end, ages, later in _families(row)
    )  # fmt: skip


def _surviving_as(place, row):
    return _survival(row, lambda start: _marked(start) & (start.place == place), _in_the_area)


def non_breeder_survival(row):
    """The share of the females that have never bred that survives a year."""
    return _surviving_as("NB", row)


def breeder_survival(row):
    """The share of the females that have bred that survives a year."""
    return _surviving_as("B", row)


def dependent_survival(row):
    """The share of dependent young that survives a year, if the mother does."""
    return _with_her_next_year(row, [0, 1], mother_lives=True)


def older_young_stay(row):
    """The share of older young that survives and stays with the mother for a year, if she lives."""
    return _with_her_next_year(row, [2, 3, 4], mother_lives=True)


def young_survival(row):
    """The share of newborn young that is alive a year later, counting those whose mother dies."""
    return _with_her_next_year(row, [0], mother_lives=False)


def older_young_survival(row):
    """The share of older young that is with its mother a year later, counting those who lose her."""
    return _with_her_next_year(row, [2], mother_lives=False)


def first_birth(row):
    """The share of the surviving females that have never bred that gives birth."""
    return share(((a.place == "NB") & b.alive, b.place == "B") for a, b, _, _ in _families(row))


def later_birth(row):
    """The share that gives birth, of surviving breeders whose young do not prevent it."""
    breeding = row.study.fieldwork.breeding
    return share(
        (
            (start.place == "B") & end.alive
            & ((later > 0).sum(axis=1) < breeding.most_young)
            & (breeding.consecutive_births | (ages != 0).all(axis=1)),
            (later == 0).any(axis=1),
        )
        for start, end, ages, later in _families(row)
    )  # fmt: skip


def inter_birth_interval(row):
    """The mean years between births, for a breeder who lives on."""
    # Breeders of some years' standing, since a first birth is never followed at the mean interval.
    return 1 / share(
        ((row.world.at(start.time[0] - 4, True).place == "B") & end.alive, (later == 0).any(axis=1))
        for start, end, _, later in _families(row)
    )


def simple_inter_birth_interval(row):
    """The mean years between births, if a breeder could give birth in any year but the next."""
    return 1 + 1 / later_birth(row)


def _seeing_mothers(row, kind):
    return share((_available(a, row) & a.marked & kind(a), a.caught) for a in row.samples())


def non_breeder_detection(row):
    """The share of marked non-breeders that is seen in a year."""
    return _seeing_mothers(row, lambda a: a.place == "NB")


def lone_breeder_detection(row):
    """The share of marked breeders without young that is seen in a year."""
    return _seeing_mothers(row, lambda a: (a.place == "B") & (a.young[:, 0] == NONE))


def mother_detection(row):
    """The share of marked breeders with young that is seen in a year."""
    return _seeing_mothers(row, lambda a: a.young[:, 0] != NONE)


def _seeing_young(row, ages):
    return share(
        (a.caught[:, None] & np.isin(a.young, ages), row.study.young_seen[round(a.time[0])])
        for a in row.samples()
    )


def dependent_detection(row):
    """The share of dependent young that is seen when the mother is."""
    return _seeing_young(row, [0, 1])


def older_young_detection(row):
    """The share of older young that is seen when the mother is."""
    return _seeing_young(row, [2, 3, 4])


def labelling(row):
    """Where an observer has a choice between two labels of age, the share that goes the first way."""
    return np.mean(row.study.choices[row["quantity"]])


def family_state(animals):
    """The offspring models' name for each mother's state."""
    ages = animals.study.young[round(animals.time[0])]
    names = np.array(["yoy", "c1", "c2", "c3", "c4", ""])[ages]
    return np.where(animals.place == "B", reduce(np.char.add, names.T, "B"), animals.place)


# After the fit


def cumulative_survival(row):
    """The share of the animals released on one occasion that is alive and still there on a later one."""
    world, marked = row.world, row.study.marked
    first = row.occasion("cohort")
    start, end = (world.at(world.occasions[k], left_alone=True) for k in (first, row.occasion()))
    before = world.occasions[first - 1] + 0.02 if first else -1
    new = (before < marked) & (marked < world.occasions[first] + 0.02)
    return share([(new & start.present & row.describes(start), _in_the_area(end))])


def _by_year(row, **labels):
    rows = (Row(row.world, row.labels | labels | {"time": time}) for time in row.world.times[:-1])
    return np.array([apparent_survival(each) for each in rows])


def mean_over_years(row):
    """The plain mean of a rate over the years that were studied."""
    return _by_year(row).mean()


def contrast(row):
    """The difference in a rate, or in its mean over years, between two sorts of animal."""
    return _by_year(row).mean() - _by_year(row, sex=row["reference"]).mean()


def life_expectancy(row):
    """Your own function of the real rates, such as the years that animals live for each death."""
    died, ends = row.study.left_alone.died, row.world.occasions[-1]
    lived = (np.minimum(died, ends) - row.study.marked).clip(0)
    return lived.sum() / ((lived > 0) & (died < ends)).sum()


def survival_at_a_size(row):
    """The rate for animals that have those values of the covariates."""
    return _survival(row, lambda a: _marked(a) & (abs(a.size - row["size"]) < 0.25), _in_the_area)


def year_effect(row):
    """How far a year's own rate lies from the mean of all years, on the link scale."""
    effects = logit(_by_year(row))
    return effects[row.occasion()] - effects.mean()


def spread_of_years(row):
    """The standard deviation among years of their own rates, on the link scale."""
    return logit(_by_year(row)).std(ddof=1)


def spread_of_animals(row):
    """The standard deviation among newly marked animals of their own rates, on the link scale."""
    population = row.study.population
    rates = by_rule(population.species.survival, population.at(0))
    return logit(rates[np.isfinite(row.study.marked)]).std()


def process_spread(row):
    """The standard deviation among years of their own rates, without the error of estimating them."""
    return _by_year(row).std(ddof=1)


def _true_paths(row):
    """By marked animal and occasion: its state from its release on, and "" before that."""
    marked = row.study.marked
    places = np.array([row.world.at(time).place for time in row.world.occasions]).T
    states = np.where(places == NOWHERE, "dead", places)
    return np.where(marked[:, None] <= row.world.occasions, states, "")


@realised
def in_a_state(row):
    """Of the animals given some probability of being in a state, that share really is."""
    rings, occasions = row["animals"]
    return share(
        [(np.ones(len(rings), bool), _true_paths(row)[rings, occasions] == row["stratum"])]
    )


@realised
def likeliest_path(row):
    """The sequence of states that an animal with that history most often really has."""
    rings, paths = row["animals"]
    return share([(np.ones(len(rings), bool), (_true_paths(row)[rings] == paths).all(axis=1))])


@realised
def lifetime_total(row):
    """An animal's total over the study's occasions from its release on, whether it was seen or not."""
    totals = (_true_paths(row)[row["animals"][0]] == "A").sum(axis=1)
    if "success" in row.labels:
        return share([(totals >= 0, totals == row["success"])])
    return totals.mean()


def history(row):
    """The share of the animals released in that way that goes on to have that history."""
    written = np.array([np.where(a.caught, a.place, "0") for a in row.study.samples]).T
    wanted = np.array(list(row["ch"]))
    return share([(written[:, 0] == wanted[0], (written == wanted).all(axis=1))])
