"""The expected numbers of a Pradel population, by profile and occasion or interval."""

from typing import NamedTuple

import numpy as np

from pymarked.engine.arrays import Floats
from pymarked.models.declaration.quantities import Population


class Numbers(NamedTuple):
    """present[j + 1] = present[j] left[j] phi[j] + entering[j + 1]."""

    entering: Floats  # by occasion; those of the first are the founders
    present: Floats  # by occasion, before any are removed
    left: Floats  # by interval: the share that was not removed at its start
    phi: Floats  # by interval: survival over its whole length

    @classmethod
    def of(cls, population: Population) -> "Numbers":
        lengths = np.diff(population.counts.times, axis=1)
        occasions = lengths.shape[1] + 1
        shares, left = population.computed[:, :occasions], share_left(population)
        entering = population.animals[:, None] * shares
        present, phi = entering.copy(), population.reals("Phi") ** lengths
        for j in range(occasions - 1):
            present[:, j + 1] += present[:, j] * left[:, j] * phi[:, j]
        return cls(entering, present, left, phi)

    @property
    def remaining(self) -> Floats:
        """By interval, the animals that start it."""
        return self.present[:, :-1] * self.left


def share_left(population: Population) -> Floats:
    """The computed weights that follow those of entry, which are there only if some were lost."""
    profiles, occasions = population.counts.times.shape
    left = population.computed[:, occasions + 1 :]
    return left if left.size else np.ones((profiles, occasions - 1))
