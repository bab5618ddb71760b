"""The optimum, and what the data do and do not determine around it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pymarked.engine.arrays import Floats

# How far a gradient may lean into each kind of flat direction and still count as estimable. The
# first three are found from the design alone; confounding comes from a numerical Hessian.
_TOLERANCE = {"aliased": 1e-6, "no data": 1e-6, "boundary": 1e-6, "confounded": 1e-3}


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

    @property
    def rank(self) -> int:
        """Estimable parameters. One on a boundary has been estimated, so it counts."""
        return self.spread.shape[1] + self.flat["boundary"].shape[1]

    @property
    def covariance(self) -> Floats:
        """A generalised inverse of the information: right for anything that is estimable."""
        root = self.basis @ self.spread
        return root @ root.T

    def problems(self, slopes: Floats) -> np.ndarray:
        """Why each quantity is not estimable, or "", given its gradient by the coefficients."""
        slopes = slopes @ self.basis
        size = np.linalg.norm(slopes, axis=1)
        leans = [
            np.linalg.norm(slopes @ directions, axis=1) > _TOLERANCE[cause] * size
            for cause, directions in self.flat.items()
        ]
        return np.select(leans, list(self.flat), "")

    def errors(self, slopes: Floats) -> Floats:
        """Standard errors by the delta method; NaN where the quantity is not estimable."""
        se = np.linalg.norm(slopes @ (self.basis @ self.spread), axis=1)
        return np.where((self.problems(slopes) == "") & self.has_covariance, se, np.nan)
