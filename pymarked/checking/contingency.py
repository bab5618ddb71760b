"""Tests on sparse tables of counts, with the conventions of U-CARE so that results compare.

Cells are pooled until all expect 2 or more. A 2 by 2 table that still does not gets Fisher's exact
test, whose p-value is turned into a chi-square.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from pymarked.engine.arrays import Floats

_LEAST = 2


class Outcome(NamedTuple):
    statistic: float = 0.0
    df: int = 0
    z: float = np.nan  # for a 2 by 2 table, positive if its first cell is over-full
    exact: bool = False


def _expected(table: Floats) -> Floats:
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / max(table.sum(), 1e-300)


def _pearson(table: Floats, expected: Floats) -> float:
    return float(((table - expected) ** 2 / np.where(expected > 0, expected, np.inf)).sum())


def independence(table: Floats) -> Outcome:
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    if min(table.shape) < 2:
        return Outcome()
    expected, df = _expected(table), (table.shape[0] - 1) * (table.shape[1] - 1)
    statistic, exact = _pearson(table, expected), df == 1 and bool(expected.min() < _LEAST)
    if exact:
        statistic = float(
            stats.chi2.isf(min(stats.fisher_exact(table.round().astype(int))[1], 1), 1)
        )
    return Outcome(statistic, df, np.sign(table[0, 0] - expected[0, 0]) * statistic**0.5, exact)


def _merge(table: Floats, axis: int, into: int, other: int) -> Floats:
    table = np.moveaxis(table.copy(), axis, 0)
    table[into] += table[other]
    return np.moveaxis(np.delete(table, other, axis=0), 0, axis)


def pooled_in_order(table: Floats) -> Floats:
    """Columns are times, so only neighbours merge: the last two, then at the sparser end."""
    at_end = True
    while table.shape[1] > 2 and _expected(table).min() < _LEAST:
        table = _merge(table, 1, -2, -1) if at_end else _merge(table, 1, 1, 0)
        first, last = table.sum(axis=0)[[0, -1]]
        at_end = at_end if first == last else bool(last < first)
    return table


def pooled(table: Floats, bases: int = 0) -> Floats:
    """The sparsest cell's row or column, whichever is thinner, joins the smallest other one.

    The last `bases` rows are those of a test of mixtures, and stay apart.
    """
    while True:
        can = [len(table) > max(bases + 1, 2), table.shape[1] > max(bases + 1, 2)]
        expected = _expected(table)[: None if can[1] else len(table) - bases]
        column, row = np.unravel_index(expected.T.argmin(), expected.T.shape)
        if expected[row, column] >= _LEAST or not any(can):
            return table
        axis = int(row >= len(table) - bases or table[row].mean() > table[:, column].mean())
        axis, sparse = (axis if can[axis] else 1 - axis), (row, column)
        totals = table.sum(axis=1 - axis)[: None if axis else len(table) - bases]
        totals[sparse[axis]] = np.inf
        table = _merge(table, axis, int(sparse[axis]), int(totals.argmin()))


def mixture(mixed: Floats, bases: Floats) -> Outcome:
    """Whether each row of `mixed` is a mixture of the rows of `bases` (Pradel et al. 2003)."""
    if not bases.any(axis=1).all() or not mixed.any():
        return Outcome()
    table = pooled(np.vstack([mixed, bases]), len(bases))
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    mixed, bases = np.split(table, [len(table) - len(bases)])
    if (df := len(mixed) * (table.shape[1] - len(bases))) <= 0:
        return Outcome()
    # Expectation-maximisation, from the bases' own proportions.
    chance = (bases + 0.1) / (bases + 0.1).sum(axis=1, keepdims=True)
    share = np.full((len(mixed), len(bases)), 1 / len(bases))
    for _ in range(20_000):
        fitted = share @ chance
        ratio = mixed / np.maximum(fitted, 1e-300)
        share, counts = share * (ratio @ chance.T), bases + chance * (share.T @ ratio)
        share, chance = (x / x.sum(axis=1, keepdims=True) for x in (share, counts))
        if np.abs(share @ chance - fitted).max() < 1e-9:
            break
    expected = np.vstack([share @ chance, chance]) * table.sum(axis=1, keepdims=True)
    return Outcome(_pearson(table, expected), df)
