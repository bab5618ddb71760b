"""The optimum, and what the data do and do not determine around it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymarked.engine.arrays import Floats

# How far a gradient may lean into each kind of flat direction and still count as estimable. The
# first three are found from the design alone; confounding comes from a numerical Hessian.
_TOLERANCE = {"aliased": 1e-6, "no data": 1e-6, "boundary": 1e-6, "confounded": 1e-3}


# Quantities' gradients by the coefficients: constant, or a function of them.
Slopes = Floats | Callable[[Floats], Floats]


class Ridge(NamedTuple):
    """Directions that are flat at the interior point `beta`, though the optimum hides that."""

    beta: Floats
    directions: Floats


@dataclass(frozen=True)
class Solution:
    """`spread` and `flat` are directions in coordinates free of units: ``beta = basis @ theta``."""

    beta: Floats
    llf: float
    converged: bool
    shortfall: float  # about how much further -2lnL could fall
    saddle: bool
    evaluations: int
    has_covariance: bool
    basis: Floats
    spread: Floats  # a square root of the covariance, on the directions that are determined
    flat: Mapping[str, Floats]  # orthonormal directions that are not, by cause
    ridge: Ridge | None = None
    ends: Floats | None = None  # by start: where it ended, as llf, converged and beta
    c_hat: float = 1.0  # already in `spread`

    @property
    def rank(self) -> int:
        """Estimable parameters. One on a boundary has been estimated, so it counts."""
        rank = self.spread.shape[1] + self.flat["boundary"].shape[1]
        return min(rank, len(self.beta) - self.ridge.directions.shape[1]) if self.ridge else rank

    @property
    def covariance(self) -> Floats:
        """A generalised inverse of the information: right for anything that is estimable."""
        root = self.basis @ self.spread
        return root @ root.T

    def problems(self, slopes: Slopes) -> np.ndarray:
        """Why each quantity is not estimable, or "" if it is."""

        def leans(beta: Floats, cause: str, directions: Floats) -> np.ndarray:
            if not directions.shape[1]:
                return np.zeros(len(here), bool)
            own = here if beta is self.beta else _at(slopes, beta) @ self.basis
            size = np.linalg.norm(own, axis=1)
            return np.linalg.norm(own @ directions, axis=1) > _TOLERANCE[cause] * size

        here = _at(slopes, self.beta) @ self.basis
        tests = [(self.beta, cause, directions) for cause, directions in self.flat.items()]
        if self.ridge:
            tests.insert(2, (self.ridge.beta, "confounded", self.ridge.directions))
        return np.select([leans(*test) for test in tests], [test[1] for test in tests], "")

    def errors(self, slopes: Slopes) -> Floats:
        """Standard errors by the delta method; NaN where the quantity is not estimable."""
        se = np.linalg.norm(_at(slopes, self.beta) @ (self.basis @ self.spread), axis=1)
        return np.where((self.problems(slopes) == "") & self.has_covariance, se, np.nan)


def _at(slopes: Slopes, beta: Floats) -> Floats:
    return slopes(beta) if callable(slopes) else slopes
