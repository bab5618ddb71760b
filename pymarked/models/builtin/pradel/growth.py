"""Growth, recruitment and seniority per unit of time, whichever of them was fitted.

They are found from the numbers alive, so that animals with different rates are combined as the
population combines them. With N at the start of an interval of length t, after any losses on
capture, of which S survive, and N' alive at its end,

    growth = (N' / N) ** (1 / t),        survival = (S / N) ** (1 / t),
    recruitment = growth - survival,     seniority = survival / growth.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymarked.engine.arrays import Floats
from pymarked.models.builtin.pradel import lineages
from pymarked.models.builtin.pradel.numbers import Numbers
from pymarked.models.declaration.quantities import Population, Quantity


class _Rate(NamedTuple):
    """A rate by interval. Where profiles differ in it, it rests on how many of each were caught."""

    value: Floats
    by_count: Floats  # profile, interval: its derivative by the log of the number caught


def quantities(population: Population) -> list[Quantity]:
    """For each group and then for all."""
    counts, numbers = population.counts, Numbers.of(population)
    start, end = numbers.remaining, numbers.present[:, 1:]
    by_interval = np.stack([start, start * numbers.phi, end], axis=1)
    # The variance of the log number caught, each of which had the chance weight / animals.
    log_variance = (1 / counts.weight - 1 / population.animals).clip(0)
    rates: list[Quantity] = []
    for group, mine, times in counts.groups():
        if times is None:
            continue
        rates += _of_group(by_interval[mine], log_variance[mine], times, group)
        mean = _mean_growth(start[mine], end[mine], times)
        by_seen = np.zeros(len(mine))
        by_seen[mine] = np.nan_to_num(mean.by_count[:, 0] / counts.weight[mine])
        descent = partial(lineages.added_variance, population, by_seen)
        rates.append(
            Quantity("long_run_growth", mean.value, group, scale="log", dependence=descent)
        )
    return rates


def _of_group(
    numbers: Floats, log_variance: Floats, times: Floats, group: str | None
) -> Iterator[Quantity]:
    def quantity(name: str, rate: _Rate, **more: Any) -> Quantity:
        variance = np.nan_to_num(log_variance @ rate.by_count**2)
        return Quantity(name, rate.value, group, count_variance=variance, **more)

    start, surviving, end = numbers.swapaxes(0, 1)
    lengths, starts = np.diff(times), times[:-1]
    growth, survival = _ratio(end, start, lengths), _ratio(surviving, start, lengths)
    recruitment = _Rate(growth.value - survival.value, growth.by_count - survival.by_count)
    # Where growth is below survival, only a symmetric interval has a meaning.
    possible = recruitment.value > -1e-9
    yield quantity("growth", growth, times=starts, scale="log")
    scale = np.where(possible, "log", "identity")
    yield quantity("recruitment", recruitment, times=starts, scale=scale, floor=-np.inf)
    scale = np.where(possible, "logit", "identity")
    yield quantity("seniority", _ratio(surviving, end, lengths), times=starts, scale=scale)
    yield quantity("mean_growth", _mean_growth(start, end, times), scale="log")


def _mean_growth(start: Floats, end: Floats, times: Floats) -> _Rate:
    """The geometric mean of growth over the whole study."""
    each = _ratio(end, start, times[-1] - times[0])
    value = each.value.prod(keepdims=True)
    return _Rate(value, value * (each.by_count / each.value).sum(axis=1, keepdims=True))


def _ratio(above: Floats, below: Floats, length: Floats | float) -> _Rate:
    """``(sum(above) / sum(below)) ** (1 / length)``, summed over profiles."""
    value = (above.sum(axis=0) / below.sum(axis=0)) ** (1 / length)
    by_log = above / above.sum(axis=0) - below / below.sum(axis=0)
    return _Rate(value, value * by_log / length)
