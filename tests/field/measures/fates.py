"""Collars and nests."""

import numpy as np
from field.measures.whom import surviving
from field.truth import share


def collar_survival(row):
    """The share of collared animals that is alive one unit of time later."""
    return surviving(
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
