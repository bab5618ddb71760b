"""Whether values by animal were set by its own captures.

A sound covariate such as mass goes with the captures too, through detection. So these tests take no
notice of mere association. They look for a rule that has next to no exception, and that chance
would not explain.
"""

from collections.abc import Iterable, Iterator, Sequence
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
# Exceptions are slips in the records if they are under this share of those that chance would give.
_SLIPS = 0.02


class Onsets(NamedTuple):
    """The animals caught in one stretch of occasions, by animal and then position within it."""

    unusual: Flags  # the value is not that of an animal yet to be caught
    caught: Flags  # on the occasion that would explain it
    group: Ints
    weight: Floats


class _Turns(NamedTuple):
    """The animals whose values first turn unusual at one position."""

    log_chance: float  # that those which turned upon a capture would all have been among the caught
    exceptions: float  # the number that turned without a capture
    by_chance: float  # that number, if turning had nothing to do with capture
    all_caught_turn: bool


def begins_at_captures(stretches: Iterable[Onsets], level: float) -> bool:
    """Whether values turn unusual only upon a capture, with a chance below `level` of that.

    If they all turn at one position, a sound covariate of a very catchable sort of animal could be
    the cause. Then every animal caught must have turned, and they must be many. If there are
    exceptions, as from a slip or a site that was not visited, two positions must each show it.
    """
    positions = [turns for stretch in stretches for turns in _turns(stretch)]
    if any(turns.exceptions for turns in positions):
        clear = [turns for turns in positions if turns.exceptions <= _SLIPS * turns.by_chance]
        return sum(turns.log_chance < np.log(level) for turns in clear) > 1
    log_chance = sum(turns.log_chance for turns in positions)
    if len(positions) == 1:
        return positions[0].all_caught_turn and bool(log_chance < 4 * np.log(level))
    return bool(log_chance < np.log(level))


def _turns(stretch: Onsets) -> Iterator[_Turns]:
    unusual, caught, group, weight = stretch
    usual_so_far = unusual.cumsum(axis=1) == unusual
    for t in np.flatnonzero(np.any(unusual & usual_so_far, axis=0)):
        # These counts are by group, of the animals whose values were usual until now.
        kind = 4 * group + 2 * caught[:, t] + unusual[:, t]
        counts = np.bincount(kind, weight * usual_so_far[:, t], minlength=4 * group.max() + 4)
        missed_stay, missed_turn, caught_stay, caught_turn = counts.reshape(-1, 4).T.astype(float)
        missed, seen = missed_stay + missed_turn, caught_stay + caught_turn
        yield _Turns(
            log_chance=_log_ways(seen, caught_turn) - _log_ways(seen + missed, caught_turn),
            exceptions=missed_turn.sum(),
            by_chance=(missed_turn + caught_turn) @ (missed / (seen + missed).clip(1e-300)),
            all_caught_turn=not caught_stay.any(),
        )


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
