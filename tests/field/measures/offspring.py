"""Mothers and their young."""

from functools import reduce

import numpy as np
from field.measures.whom import (
    available,
    in_the_area,
    released,
    surviving,
)
from field.mothers import NONE
from field.truth import share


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
    return surviving(row, lambda start: released(start) & (start.place == place), in_the_area)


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
    """The share of older young that is with its mother a year later, counting orphans as not."""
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
    return share(
        ((row.world.at(start.time[0] - 4, True).place == "B") & end.alive, (later == 0).any(axis=1))
        for start, end, _, later in _families(row)
    ).reciprocal()


def simple_inter_birth_interval(row):
    """The mean years between births, if a breeder could give birth in any year but the next."""
    return later_birth(row).reciprocal(plus=1)


def _seeing_mothers(row, kind):
    return share((available(a, row) & a.marked & kind(a), a.caught) for a in row.samples())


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
    """Where an observer chooses between two labels of age, the share that goes the first way."""
    return np.mean(row.study.choices[row["quantity"]])


def family_state(animals):
    """The offspring models' name for each mother's state."""
    ages = animals.study.young[round(animals.time[0])]
    names = np.array(["yoy", "c1", "c2", "c3", "c4", ""])[ages]
    return np.where(animals.place == "B", reduce(np.char.add, names.T, "B"), animals.place)
