"""The delta method for functions of the coefficients, and intervals on a chosen scale."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from pymarked.engine.arrays import Flags, Floats
from pymarked.results.solution import Solution

_STEP = 1e-5
SCALES = ("identity", "log", "logit")
_Function = Callable[[Floats], Floats]


def _gradient(function: _Function, solution: Solution, directions: Floats, size: int) -> Floats:
    """Central differences along each of `directions`, by quantity and direction."""
    lengths = _STEP / np.linalg.norm(directions, axis=0)
    steps = (solution.basis @ directions * lengths).T
    changes = [function(solution.beta + step) - function(solution.beta - step) for step in steps]
    return np.reshape(changes, (len(steps), size)).T / (2 * lengths)


def delta_method(function: _Function, solution: Solution) -> tuple[Floats, Floats, Flags]:
    """A function's values, their standard errors, and which of them are not estimable.

    A value is not estimable if it moves along a flat direction, or if it is nothing but a function
    of estimates on a boundary.
    """
    estimate = function(solution.beta)
    slopes = _gradient(function, solution, solution.spread, len(estimate))
    se = np.linalg.norm(slopes, axis=1)
    size = np.linalg.norm(slopes / np.linalg.norm(solution.spread, axis=0), axis=1)
    flat = np.hstack(list(solution.flat.values()))
    drift = np.linalg.norm(_gradient(function, solution, flat, len(estimate)), axis=1)
    noise = 1e-7 * np.maximum(np.abs(estimate), 1)
    loose = drift > 1e-3 * size + noise / 100
    if solution.ridge:
        inside = replace(solution, beta=solution.ridge.beta)
        drift = np.linalg.norm(
            _gradient(function, inside, solution.ridge.directions, len(se)), axis=1
        )
        loose |= drift > 1e-5 * np.abs(function(inside.beta)) + 1e-9
    if (still := se < noise).any() and solution.flat["boundary"].shape[1]:
        # Shrinking every linear predictor brings boundary values back in, and leaves fixed ones.
        with np.errstate(all="ignore"):
            loose |= still & (np.abs(function(solution.beta / 10) - estimate) > noise)
    return estimate, np.where(loose | (not solution.has_covariance), np.nan, se), loose


def limits(estimate: Floats, se: Floats, z: float, scale: Any) -> tuple[Floats, Floats]:
    """An interval that is symmetric on `scale`, which may differ by value."""
    ends = []
    with np.errstate(all="ignore"):
        for width in (-z * se, z * se):
            on_logit = expit(logit(estimate) + width / (estimate * (1 - estimate)))
            choices = [estimate, estimate * np.exp(width / estimate), on_logit]
            which = [se == 0, np.equal(scale, "log"), np.equal(scale, "logit")]
            ends.append(np.select(which, choices, estimate + width))
    return ends[0], ends[1]
