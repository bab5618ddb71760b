"""What is worked out from a fit: curves, means, random effects and hidden states."""

import numpy as np
from field.measures.survival import apparent_survival
from field.measures.whom import in_the_area, realised, released, surviving
from field.population import NOWHERE, by_rule
from field.truth import Row, share
from scipy.special import logit


def cumulative_survival(row):
    """The share of the animals marked on one occasion that is still there on a later one."""
    world, marked = row.world, row.study.marked
    first = row.occasion("cohort")
    start, end = (world.at(world.occasions[k], left_alone=True) for k in (first, row.occasion()))
    before = world.occasions[first - 1] + 0.02 if first else -1
    new = (before < marked) & (marked < world.occasions[first] + 0.02)
    return share([(new & start.present & row.describes(start), in_the_area(end))])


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
    return surviving(row, lambda a: released(a) & (abs(a.size - row["size"]) < 0.25), in_the_area)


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
    """The standard deviation among years of their own rates, free of sampling error."""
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
    """An animal's total over the study's occasions from its release on, seen or not."""
    totals = (_true_paths(row)[row["animals"][0]] == "A").sum(axis=1)
    if "success" in row.labels:
        return share([(totals >= 0, totals == row["success"])])
    return totals.mean()


def history(row):
    """The share of the animals released in that way that goes on to have that history."""
    written = np.array([np.where(a.caught, a.place, "0") for a in row.study.samples]).T
    wanted = np.array(list(row["ch"]))
    return share([(written[:, 0] == wanted[0], (written == wanted).all(axis=1))])
