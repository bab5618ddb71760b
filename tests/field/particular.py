"""Trials of what is asked after a fit, and of the troubles that belong to one kind of study."""

from dataclasses import replace

import numpy as np
import pandas as pd
from field import disturbances as d
from field import measures as m
from field import remedies as r
from field.analysis import QUIET, Analysis, of
from field.fieldwork import Collaring
from field.remedies import not_asked
from field.settings import LIVE, SETTINGS, fix
from field.trial import Assumed, Right, Warned, bootstrap_gof, closure_test, gof
from scipy.special import expit

import pymarked as mk

SETTING = {trial.name: trial for trial in SETTINGS}
FIT_ALONE = ("fit",)


def varied(setting, name, *, species=(), fieldwork=(), analysis=(), **changes):
    """A setting with some fields of its parts changed."""
    trial = SETTING[setting] if isinstance(setting, str) else setting
    return trial.but(
        name=f"{trial.name.split(',')[0]}, {name}",
        species=replace(trial.species, **dict(species)),
        fieldwork=replace(trial.fieldwork, **dict(fieldwork)),
        analysis=trial.analysis.but(**dict(analysis)),
        **changes,
    )


# Good and bad years

YEAR_EFFECTS = 0.45 * np.random.default_rng(1).normal(size=20)
TWELVE_YEARS = {"sessions": tuple(range(13))}


def by_year(animals):
    return expit(1 + YEAR_EFFECTS[animals.year.astype(int)])


@of(mk.Fit, mk.ModelSet, mk.Posterior)
def means(result):
    return result.mean("Phi", over="time")


@of(mk.Fit, mk.ModelSet, mk.Posterior)
def contrasts(result):
    return result.contrast("Phi", "sex", over="time")


@of(mk.Fit, mk.Posterior)
def spread(result):
    return result.variance_components()[["estimate", "se", "lcl", "ucl"]]


@of(mk.Fit, mk.Posterior)
def effects(result):
    table = result.random_effects()
    return table[["estimate", "se", "lcl", "ucl"]].assign(time=table.level.astype(float))


@of(mk.Fit)
def process_sd(fit):
    return mk.process_variance(fit.predict("Phi"), fit.cov_reals("Phi")).variance.loc[["sigma"]]


def years(name, formula, further, **changes):
    measures = {"mean": m.mean_over_years, "contrast": m.contrast}
    measures |= {"variance_components": m.spread_of_years, "random_effects": m.year_effect}
    measures |= {"process_variance": m.process_spread}
    analysis = Analysis("CJS", LIVE | measures, {"Phi": formula}, further=further)
    trial = varied("CJS", name, species={"survival": by_year}, fieldwork=TWELVE_YEARS, size=4000)
    return trial.but(analysis=analysis, widest=0.15, **changes)


YEARS = [
    varied(
        years("", "~sex + time", {"mean": means, "contrast": contrasts}),
        "means and contrasts",
        species={"survival": d.shifted(by_year, lambda animals: 0.4 * (animals.sex == "M"))},
        analysis={"reading": {"covariates": ["sex"]}},
        rival=lambda analysis: analysis.with_term("p", "Time"),
    ),
    years("random years", "~(1|time)", {"variance_components": spread, "random_effects": effects}),
    years(
        "process variance of shrunk values",
        "~(1|time)",
        {"process_variance": process_sd},
        outcome=Warned("shrunk", lambda analysis: analysis.but(formulas={"Phi": "~time"})),
        routes=FIT_ALONE,
    ),
]

# Animals that differ


def at_sizes(result):
    predict = result.average if isinstance(result, mk.ModelSet) else result.predict
    return predict("Phi", pd.DataFrame({"size": [-1.5, -0.5, 0.5, 1.5], "Time": 2}))[
        ["size", "estimate", "se", "lcl", "ucl"]
    ]


@of(mk.Fit, mk.Bootstrap, mk.Posterior)
def life_span(result):
    return result.derive(lambda reals: -1 / np.log(reals["Phi"].estimate))


@of(mk.Fit)
def profiled(fit):
    return mk.profile(fit, "Phi", **QUIET).table


@of(mk.Fit)
def share_alive(fit):
    return fit.cumulative_survival().query("cohort == 2000")


def by_size(animals):
    return expit(-1 + 0.7 * animals.size)


def by_quality(animals):
    return expit(-0.6 + 0.8 * animals.quality)


SHARED = {"formula": "~1", "share": True}
SIZED = {"reading": {"covariates": ["size"]}}
ONLY_ABUNDANCE = {"further": dict.fromkeys("pc", not_asked)}
DIFFERING = [
    varied(
        "CJS",
        "functions of the rates",
        analysis={
            "further": {"derive": life_span, "profile": profiled},
            "measures": {"derive": m.life_expectancy, "profile": m.apparent_survival},
        },
    ),
    varied(
        SETTING["CJS"].but(analysis=Analysis("CJS", LIVE)),
        "a smooth of size",
        species={"survival": lambda animals: expit(1.5 - 0.5 * (animals.size - 0.3) ** 2)},
        analysis=SIZED
        | {"formulas": {"Phi": "~s(size)"}, "further": {"Phi": at_sizes}}
        | {"measures": {"Phi": m.survival_at_a_size}},
        size=5000,
    ),
    varied(
        d.frailty(SETTING["CJS"]),
        "frailty in one cohort",
        species={"births": 0},
        fieldwork={"p": lambda animals: np.where(animals.year == 0, 1, 0.6)},
        analysis={
            "formulas": {"Phi": "~(1|id)"},
            "further": {"Phi": not_asked, "cumulative_survival": share_alive}
            | {"variance_components": spread},
            "measures": {"variance_components": m.spread_of_animals},
        },
        routes=FIT_ALONE,
    ),
    varied(
        "Huggins",
        "a covariate of detection",
        fieldwork={"p": by_size},
        analysis=SIZED | ONLY_ABUNDANCE | {"formulas": {"p": SHARED | {"formula": "~size"}}},
        size=3000,
    ),
    varied(
        "Huggins",
        "normal differences in detection",
        fieldwork={"p": by_quality},
        analysis=ONLY_ABUNDANCE | {"formulas": {"p": SHARED | {"formula": "~(1|id)"}}},
        outcome=Right("rests on an assumed distribution|lower tail of a normal"),
        routes=FIT_ALONE,
    ),
    varied(
        "Pradrec",
        "normal differences in detection",
        fieldwork={"p": by_quality},
        analysis={"formulas": {"p": "~(1|id)"}, "further": {"p": not_asked}},
        outcome=Right("rests on an assumed distribution"),
        routes=FIT_ALONE,
    ),
    varied(
        "RDHHet",
        "classes that last",
        fieldwork={"p": lambda a: np.where(a.sex == "M", 0.67, 0.21) * (a.place != "away")},
        outcome=Warned("differences in detection last", r.by_sex_without_classes),
    ),
]

# Hidden states


def _by_animal(table):
    """A table with a row for each animal and occasion, as an array of states."""
    states = table.pivot(index="animal", columns="occ", values="state")
    return states.index.to_numpy(int), states.astype(object).fillna("").to_numpy(str)


@of(mk.Fit)
def probabilities_of_states(fit):
    """For three bands of the probability of being in A, its mean. The error is that of the fit."""
    table = mk.local_decode(fit).query("code == '0'")
    error = fit.reals["Psi"].se.max()
    return pd.DataFrame(
        {"stratum": "A", "estimate": band["P(A)"].mean(), "se": error}
        | {"animals": (band.animal.to_numpy(int), band.occ.to_numpy(int) - 1)}
        for _, band in table.groupby(np.digitize(table["P(A)"], [0.1, 0.4]))
    )


@of(mk.Fit)
def best_paths(fit):
    """How often paths drawn from the fit are the likeliest, as true paths should be as often."""
    rings, best = _by_animal(mk.global_decode(fit))
    drawn = mk.draw_paths(fit, 20, seed=1).droplevel("id").astype(object).fillna("")
    hits = [
        (drawn.loc[k].loc[rings].to_numpy(str) == best).all(axis=1).mean() for k in range(1, 21)
    ]
    return pd.DataFrame([{"estimate": np.mean(hits), "se": np.std(hits), "animals": (rings, best)}])


@of(mk.Fit, mk.Posterior)
def years_in_a(result):
    totals = mk.lifetime_success(result, {"A": 1}, draws=40, seed=1)
    rows = [totals.mean.to_dict(), *totals.distribution.head(4).to_dict("records")]
    return pd.DataFrame([row | {"animals": (totals.animals.animal.to_numpy(int),)} for row in rows])


@of(mk.Fit)
def histories(fit):
    table = fit.history_probability(["B00000", "BB0000", "B0A000"], ids=1)
    return table[["ch"]].assign(estimate=table.probability, se=fit.reals["S"].se.max())


DECODING = varied(
    "MSCJS",
    "hidden states",
    analysis={
        "further": {"local_decode": probabilities_of_states, "global_decode": best_paths}
        | {"lifetime_success": years_in_a, "history_probability": histories},
        "measures": {"local_decode": m.in_a_state, "global_decode": m.likeliest_path}
        | {"lifetime_success": m.lifetime_total, "history_probability": m.history},
    },
    size=4000,
    routes=("fit", "posterior"),
)

# Closed captures


def as_an_open_population(analysis):
    return SETTING["JS"].analysis


CLOSED = [
    varied(
        "Closed",
        "nearly all are caught",
        fieldwork={"p": 0.5, "samples": 5},
        analysis={"formulas": {"p": SHARED}},
        size=8000,
    ),
    varied(
        "Huggins",
        "a covariate that follows the captures",
        fieldwork={"p": lambda animals: expit(-1.5 + 1.2 * animals.caught_last_time)},
        outcome=Warned("follows each animal's own earlier captures", r.never_on_first_captures),
        rival=lambda analysis: analysis.with_term("p", "c"),
    ).analysed(lambda plain: r.caught_last_time(plain.but(formulas={"p": SHARED}), ["p"])),
    varied(
        "Huggins",
        "dots after deaths in traps",
        fieldwork={"losses": 0.2},
        analysis={"formulas": {"p": SHARED}, "reading": {"dots_for_losses": True}},
        outcome=Warned(
            "right after a capture", lambda a: a.but(reading={"dots_for_losses": False})
        ),
    ),
    varied(
        "Huggins",
        "rising catches and a rival with no finite N",
        fieldwork={"p": lambda animals: 0.075 * animals.sample, "samples": 5},
        analysis=ONLY_ABUNDANCE | {"formulas": {"p": SHARED | {"formula": "~time"}}},
        size=130,
        rival=lambda analysis: analysis.but(formulas={"p": "~1"}),
        outcome=Right(".*"),
        routes=("fit", "average"),
        widest=0.2,
    ),
    varied(
        SETTING["JS"].but(name="Closed", page="closed", analysis=SETTING["Closed"].analysis),
        "births and deaths during the session",
        outcome=Warned("seem to leave or die", as_an_open_population, closure_test),
    ),
]

# Known fates


def with_age(animals):
    return expit(0.5 * (animals.age + 1))


def by_nest_age(analysis):
    analysis = analysis.without("derived whole_season_survival")
    return analysis.but(formulas={"S": "~s(NestAge)"}, further={"S": not_asked})


class FailingBeforeDeath(Collaring):
    """A third of the deaths destroy the collar, and are taken for its failure."""

    def carry_out(self, rng, population):
        study = super().carry_out(rng, population)
        study.table.loc[rng.random(len(study.table)) < 1 / 3, "fate"] = "alive"
        return study


FATES = [
    varied(
        "Known",
        "animals released in several years, that get better at surviving",
        species={"survival": with_age, "arrivals": (0, 1, 1, 1), "seasonal": True},
        fieldwork={"ends": 7},
        analysis={"formulas": {"S": "~Age"}, "labels": {"Age": lambda animals: animals.age + 1}},
        size=3000,
    ),
    varied(
        SETTING["Known"].but(fieldwork=FailingBeforeDeath()),
        "deaths that destroy the collar",
        analysis={"reading": {"period": "month"}},
        outcome=Assumed("must not fail", ".", bootstrap_gof, despite="not watched from"),
    ),
    varied(
        d.nests_found_late(SETTING["Nest"]),
        "survival that rises with age",
        species={"survival": lambda nests: expit(2.5 + 0.08 * nests.age)},
        analysis={"formulas": {"S": "~NestAge"}, "labels": {"NestAge": lambda nests: nests.age}},
        outcome=Warned("true of no nest", lambda a: a.without("derived whole_season_survival")),
    ),
    varied(
        d.frailty(d.nests_found_late(SETTING["Nest"])),
        "frail nests fail before they are found",
        analysis={"formulas": {"S": "~(1|id)"}, "further": {"S": not_asked}},
        outcome=Warned("frail nests", by_nest_age),
        routes=("fit", "average"),
    ),
]

# Others


def sexed_now_and_then(rng, caught):
    return {"sex": np.where(rng.random(len(caught.ring)) < 0.3, caught.sex, None)}


def sex_as_a_state(_):
    return Analysis(
        mk.uncertain_state_model(["F", "M"]),
        LIVE,
        reading={"state": "sex"},
        edits=(fix("Psi", 0, "stratum != tostratum"),),
        further=dict.fromkeys(["delta", "pi"], not_asked),
        labels={"stratum": lambda animals: animals.sex},
    ).with_term("pi", "I(Cohort == 0)")


OTHERS = [
    varied(
        "CJS",
        "sex that is learnt at only some sightings",
        species={"survival": lambda animals: np.where(animals.sex == "F", 0.8, 0.6), "births": 0.4},
        fieldwork={"notes": sexed_now_and_then},
        analysis={"reading": {"covariates": ["sex"]}, "formulas": {"Phi": "~sex"}},
        outcome=Warned("bias.*uncertain_state_model", sex_as_a_state, despite="written 'u'"),
    ),
    varied(
        SETTING["simple_offspring_model"].analysed(lambda analysis: analysis.without_terms()),
        "one mix of states for all cohorts",
        outcome=Warned("The first cohort", lambda _: SETTING["simple_offspring_model"].analysis),
    ),
    varied(
        "MSORD",
        "from the first sighting to the last",
        analysis={"processing": {"model_options": {"window": "sightings"}}},
        outcome=Warned("window='open'", lambda _: SETTING["MSORD"].analysis),
    ),
    varied(
        "Pradlambda",
        "growth that differs by year",
        species={"births": lambda animals: 0.33 * np.exp(YEAR_EFFECTS[animals.year.astype(int)])},
        analysis={"formulas": {"Lambda": "~time"}},
    ),
    varied(
        SETTING["transient_model"].but(name="CJS", page="cjs", analysis=Analysis("CJS", LIVE)),
        "transients",
        outcome=Warned("transient_model", lambda _: SETTING["transient_model"].analysis, gof),
    ),
]

PARTICULAR = [*YEARS, *DIFFERING, DECODING, *CLOSED, *FATES, *OTHERS]
