"""The design variables that animals would have had, had they been watched from the first occasion.

Age and cohort count from each animal's own entry, and so does any column that was made from them.
Arrays are by animal and interval.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymarked.design.compilation.parameter import ParameterDesign
from pymarked.design.data.factors import codes_of
from pymarked.design.frames.layout import DIGITS
from pymarked.engine.arrays import Flags, Floats, Ints, distinct

# What a variable may follow from, simplest first.
_EXPLANATIONS = (
    ("date",),
    ("age",),
    ("cohort",),
    ("group", "date"),
    ("group", "age"),
    ("group", "date", "age", "cohort"),
)
# These keep their meaning even in a study with one cohort, where they follow from the date too.
_FROM_ENTRY = {"age": ("age",), "Age": ("age",), "cohort": ("cohort",), "Cohort": ("cohort",)}


class FromTheStart(NamedTuple):
    """A variable that depends on when an animal entered."""

    values: pd.Series
    place: Ints  # among `values`, or -1 where no animal shows what it would have been

    def at(self, animals: Ints, interval: int) -> pd.Series:
        return self.values.reindex(self.place[animals, interval]).reset_index(drop=True)


def from_the_start(design: ParameterDesign, variables: pd.DataFrame) -> dict[str, FromTheStart]:
    """Those of these `variables`, by distinct row of the design, that depend on the entry."""
    study = design.layout.study
    if not study.first.any() or not len(variables.columns):
        return {}
    row = design.blocks[design.index, 0]
    entered = np.arange(row.shape[1]) >= study.first[:, None]
    actual = _clocks(design, study.first, study.first)
    wanted = _clocks(design, 0, study.first.min())
    changed = {}
    for name, values in variables.items():
        keys, known = _explanation(str(name), codes_of(values)[row], actual, entered, design)
        if keys == ("age",) and _is_age(values, row[known], actual["age"][known]):
            place, ages = pd.factorize(wanted["age"].ravel())
            changed[str(name)] = FromTheStart(pd.Series(ages), place.reshape(row.shape))
        elif {"age", "cohort"} & set(keys):
            both = [np.append(actual[key][known], wanted[key]) for key in keys]
            which = distinct(*(pd.factorize(clock)[0] for clock in both))[0]
            example = np.full(which.max() + 1, -1)
            example[which[: known.sum()]] = row[known]
            place = example[which[known.sum() :]].reshape(row.shape)
            changed[str(name)] = FromTheStart(values.reset_index(drop=True), place)
    return changed


def _clocks(design: ParameterDesign, born: Ints | int, cohort: Ints | int) -> dict[str, Floats]:
    """For animals that have their initial age on occasion `born`, and are of this `cohort`."""
    study, date = design.layout.study, design.layout.date
    animal = np.arange(len(date))
    clocks = {
        "date": date,
        "age": date + (study.initial_age - study.times[animal, born])[:, None],
        "cohort": study.times[animal, cohort][:, None],
        "group": 1.0 * study.group[:, None],
    }
    return {name: np.broadcast_to(x.round(DIGITS - 2), date.shape) for name, x in clocks.items()}


def _explanation(
    name: str, codes: Ints, clocks: dict[str, Floats], entered: Flags, design: ParameterDesign
) -> tuple[tuple[str, ...], Flags]:
    """The clocks from which a variable follows, if any, and the rows on which that holds.

    Where an animal was not watched, a covariate may hold anything.
    """
    watched = design.layout.study.at_risk[:, 1:]
    for keys in [*([_FROM_ENTRY[name]] if name in _FROM_ENTRY else []), *_EXPLANATIONS]:
        for known in (entered, watched):
            sorts = [pd.factorize(clocks[key][known])[0] for key in keys]
            if len(distinct(*sorts, codes[known])[1]) == len(distinct(*sorts)[1]):
                return keys, known
    return (), watched


def _is_age(values: pd.Series, rows: Ints, age: Floats) -> bool:
    """Whether a variable is the age itself, which is known beyond the ages in the data."""
    numeric = pd.api.types.is_numeric_dtype(values)
    return numeric and np.allclose(values.to_numpy(float, na_value=np.nan)[rows], age)
