"""Whether values by animal were set by its own captures.

A sound covariate such as mass goes with the captures too, through detection. So these tests take no
notice of mere association. They look for a rule that has no exception, and that chance would not
explain.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pymarked.engine.arrays import Flags, Floats, Ints, distinct

# Rows that stand for many like animals, as in a worked example, count for no more than this many.
_MOST_ALIKE = 10
# The distinct histories, beyond one for each class, that must bear out a function of the history.
_FEWEST_HISTORIES = 4
_LEVEL_FOR_FUNCTIONS, _LEVEL_FOR_STEPS = 1e-6, 1e-3
# The odds ratio by which a sound covariate may be expected to change detection at most.
_STRONGEST = 25


class Onsets(NamedTuple):
    """The animals caught in one stretch of occasions, by animal and then position within it."""

    unusual: Flags  # the value is not that of an animal yet to be caught
    caught: Flags  # on the occasion that would explain it
    group: Ints
    weight: Floats


def begins_at_captures(stretches: Iterable[Onsets], level: float) -> bool:
    """Whether values turn unusual only upon a capture, with a chance below `level` of that.

    If they all turn at one position, a sound covariate of a very catchable sort of animal could be
    the cause. Then every animal caught must have turned, and they must be many.
    """
    log_chance, positions, all_turn = 0.0, 0, True
    for unusual, caught, group, weight in stretches:
        usual_so_far = unusual.cumsum(axis=1) == unusual
        turns = unusual & usual_so_far
        if np.any(turns & ~caught):
            return False
        for t in np.flatnonzero(turns.any(axis=0)):
            at_risk, of_those_caught, turned = (
                np.bincount(group, weight * flags).astype(float)
                for flags in (usual_so_far[:, t], usual_so_far[:, t] & caught[:, t], turns[:, t])
            )
            log_chance += _log_ways(of_those_caught, turned) - _log_ways(at_risk, turned)
            all_turn &= np.allclose(turned, of_those_caught)
            positions += 1
    if positions > 1:
        return bool(log_chance < np.log(level))
    return bool(all_turn and log_chance < 4 * np.log(level))


def _log_ways(n: Floats, k: Floats) -> float:
    """Of drawing k out of n in order, in every group."""
    return float(np.sum(gammaln(n + 1) - gammaln(n - k + 1)))


def is_function_of(
    summaries: Sequence[Ints], value: Ints, history: Ints, stratum: Ints, weight: Floats
) -> bool:
    """Whether one of these summaries of a history gives `value`, within strata. All are by animal.

    That must be unlikely if each animal drew its value from those of its stratum, and also if the
    value had a very strong effect on detection.
    """
    which, first = distinct(stratum, history)
    if np.any(value != value[first][which]):
        return False
    value, stratum = value[first], stratum[first]
    weight = np.bincount(which, weight).clip(0, _MOST_ALIKE)
    alike = distinct(stratum, value)[0]
    log_share = np.log(np.bincount(alike, weight)[alike] / np.bincount(stratum, weight)[stratum])
    for summary in summaries:
        kind, example = distinct(stratum, summary[first])
        telling = np.count_nonzero(log_share < 0) - np.count_nonzero(log_share[example] < 0)
        if telling < _FEWEST_HISTORIES or np.any(value != value[example][kind]):
            continue
        by_chance = weight @ log_share - log_share[example].sum()
        classes = stratum[example], summary[first][example], value[example]
        by_effect = _log_chance_of_steps(*classes, np.bincount(kind, weight).astype(float))
        if by_chance < np.log(_LEVEL_FOR_FUNCTIONS) and by_effect < np.log(_LEVEL_FOR_STEPS):
            return True
    return False


def _log_chance_of_steps(stratum: Ints, summary: Ints, value: Ints, size: Floats) -> float:
    """That no animal is on the wrong side where the value changes between neighbouring classes.

    With n and m animals in two whose odds differ by R, it is at most about exp(-2 sqrt(n m / R)).
    """
    order = np.lexsort([summary, stratum])
    steps = (np.diff(stratum[order]) == 0) & (np.diff(summary[order]) == 1)
    steps &= np.diff(value[order]) != 0
    return -2 * float(np.sqrt(size[order][1:] * size[order][:-1] / _STRONGEST)[steps].sum())
