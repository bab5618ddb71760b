"""Trials of what is left to the defaults: first states, entry, those never caught, lost tags."""

import numpy as np
from field import measures as m
from field import remedies as r
from field import settings
from field.particular import SETTING, varied
from field.population import by_rule
from field.settings import EACH_CELL, KNOWN, fix
from field.trial import Warned

import pymarked as mk

UNSAMPLED = ("fit", "average")


def unseen_in(stratum):
    return lambda analysis: analysis.but(edits=(fix("p", 0, f"stratum == '{stratum}'"),))


def at_marking(known):
    """States are always recorded at marking, or never, and later only sometimes."""

    def notes(rng, caught):
        recorded = np.where(
            caught.marked, rng.random(len(caught.ring)) < by_rule(KNOWN, caught), known
        )
        return {"state": np.where(recorded, caught.place, "u")}

    return notes


def in_part(at_first):
    """A state is an area and a stage. Where `at_first` is "either", a new animal shows just one."""

    def notes(rng, caught):
        area, stage = rng.random((2, len(caught.ring))) < [[0.8], [0.5]]
        if at_first != "any":
            area |= ~caught.marked & (at_first == "area")
            stage = np.where(caught.marked, stage, ~area)
        parts = [
            np.where(known, label(caught), "u")
            for known, label in zip((area, stage), settings.LEVELS.values(), strict=True)
        ]
        return {"state": np.char.add(*parts)}

    return notes


def parts_unrecorded(dp, ddl):
    ddl.delta["fix"] = np.where(ddl.delta["obs.stratum"].str.contains("u"), np.nan, 1)
    for part in ("area", "state"):
        ddl.delta[f"no_{part}"] = 1 * (ddl.delta[f"obs.{part}"] == "u")


def two_parts(at_first):
    trial = varied("hmmu2MSCJS", f"at marking {at_first}", fieldwork={"notes": in_part(at_first)})
    analysis = (
        SETTING["MVMSCJS"]
        .analysis.without("Phi", "p")
        .but(
            formulas={"Psi": EACH_CELL, "delta": "~-1 + no_area + no_state"},
            measures={"Phi": m.apparent_survival, "p": m.detection},
            processing={"strata_labels": {"area": list("ASu"), "state": list("LTu")}},
            edits=(parts_unrecorded,),
            further=dict.fromkeys(["pi", "delta"], r.not_asked),
            labels=settings.LEVELS,
        )
    )
    trial = trial.but(name=f"MVMSCJS, two parts, at marking {at_first}", routes=UNSAMPLED)
    return trial.but(analysis=analysis.without_terms() if at_first != "any" else analysis)


def in_three_classes(animals):
    return np.digitize(animals.quality, [-0.7, 1])


def entry_by_time(analysis):
    return analysis.but(formulas={"pent": SETTING[analysis.model].analysis.formulas["pent"]})


DEFAULTS = [
    varied(
        "MSCJS",
        "a state that cannot be seen",
        species={"survival": 0.85, "births": 0.2, "places": {"A": 0.3, "B": 0.7, "C": 0}},
        fieldwork={"p": {"A": 0.7, "B": 0.7}, "sessions": tuple(range(7))},
        analysis={
            "formulas": {"S": "~1", "p": "~1"},
            "processing": {"strata_labels": list("ABC")},
        },
        outcome=Warned("No animal was seen in 'C'", unseen_in("C")),
        routes=UNSAMPLED,
    ),
    varied(
        "hmmCJS2tl",
        "no permanent mark",
        fieldwork={"p": lambda animals: 0.5 * (animals.tags != "--")},
        analysis={"labels": {"stratum": m.tags_left}},
        outcome=Warned("No animal was seen in '00'", unseen_in("00")),
        routes=UNSAMPLED,
    ),
    *(
        varied(
            SETTING["MVMSCJS"].analysed(lambda analysis: analysis.without_terms()),
            f"states {'always' if known else 'never'} known at marking",
            fieldwork={"notes": at_marking(known)},
            analysis={"further": {"pi": r.not_asked}} if known else {},
            size=12_000 if known else 30_000,
            routes=UNSAMPLED,
        )
        for known in (True, False)
    ),
    *map(two_parts, ["area", "either", "any"]),
    *(
        varied(
            SETTING[model].analysed(lambda analysis: analysis.without_formula("pent")),
            "uneven entry",
            species={"births": 0, "arrivals": settings.STOPOVER.arrivals},
            outcome=Warned("pent holds entry equal", entry_by_time),
            routes=UNSAMPLED,
        )
        for model in ("JS", "MSJS")
    ),
    varied(
        "JS",
        "groups that differ in the number never caught",
        fieldwork={"p": lambda animals: np.where(animals.sex == "F", 0.7, 0.3)},
        analysis={
            "reading": {"covariates": ["sex"]},
            "processing": {"groups": ["sex"]},
            "formulas": {"p": "~sex"},
        },
        outcome=Warned("never caught", lambda analysis: analysis.but(formulas={"N": "~group"})),
    ),
    varied(
        SETTING["mixture_model"].analysed(lambda analysis: analysis.without_terms()),
        "three classes",
        species={"survival": 0.9, "births": 0},
        fieldwork={
            "p": lambda a: np.where(a.year == 0, 1, np.take([0.9, 0.5, 0.15], in_three_classes(a))),
            "sessions": tuple(range(10)),
        },
        analysis={
            "model": mk.mixture_model(3),
            "starting": {"p.(Intercept)": 2, "p.stratumclass2": -2, "p.stratumclass3": -4},
            "labels": {
                "stratum": lambda a: np.char.add("class", (in_three_classes(a) + 1).astype(str))
            },
            "measures": {"pi": m.first_state},
        },
        size=40_000,
        routes=UNSAMPLED,
    ),
]
