"""Splines and polynomials as R makes them. `counts` says how often each value occurs."""

import numpy as np

from pymarked._messages import warn
from pymarked.errors import FormulaError, ModelWarning

Array = np.ndarray


def quantiles(x: Array, counts: Array, probabilities: Array) -> Array:
    """R's default quantiles of `x` with each value repeated."""
    order = np.argsort(x)
    ends = counts[order].cumsum()
    rank = (ends[-1] - 1) * probabilities
    low, high = (x[order][np.searchsorted(ends, f(rank), "right")] for f in (np.floor, np.ceil))
    return low + (rank - np.floor(rank)) * (high - low)


def place_knots(x: Array, counts: Array, number: int, ends: Array) -> Array:
    """Interior knots at even quantiles of the values within the boundary knots."""
    inside = (x >= ends[0]) & (x <= ends[1])
    if number <= 0 or not inside.any():
        return np.zeros(0)
    return quantiles(x[inside], counts[inside], np.arange(1, number + 1) / (number + 1))


def _b_splines(x: Array, knots: Array, ends: Array, degree: int, derivative: int = 0) -> Array:
    from scipy.interpolate import BSpline

    if not ends[0] < ends[1] or np.any((knots < ends[0]) | (knots > ends[1])):
        raise FormulaError("a spline needs a variable that varies, and knots within its range.")
    if np.any((knots == ends[0]) | (knots == ends[1])):
        raise FormulaError(
            "so many rows are at the lowest or highest value that a knot falls on it. Give "
            "knots = c(...) inside the range, or a smaller df."
        )
    every = np.concatenate([[ends[0]] * (degree + 1), np.sort(knots), [ends[1]] * (degree + 1)])
    return BSpline(every, np.eye(len(every) - degree - 1), degree)(x, derivative)


def bs(x: Array, knots: Array, ends: Array, degree: int, intercept: bool) -> Array:
    return _b_splines(x, knots, ends, degree)[:, int(not intercept) :]


def warn_outside(x: Array, ends: Array, name: str) -> None:
    if np.any((x < ends[0]) | (x > ends[1])):
        warn(
            f"{name} is extended beyond its boundary knots, {ends[0]:g} and {ends[1]:g}. A "
            "polynomial is a poor guide out there.",
            ModelWarning,
        )


def ns(x: Array, knots: Array, ends: Array, intercept: bool) -> Array:
    """Cubic B-splines with no curvature at the boundary knots, and straight beyond them."""
    inside, skip = np.clip(x, *ends), int(not intercept)
    basis = _b_splines(inside, knots, ends, 3)
    basis += (x - inside)[:, None] * _b_splines(inside, knots, ends, 3, 1)
    curvature = _b_splines(ends, knots, ends, 3, 2)[:, skip:]
    return basis[:, skip:] @ np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]


def poly_recurrence(x: Array, counts: Array, degree: int) -> tuple[list[float], list[float]]:
    """The three-term recurrence of the orthogonal polynomials: centres and squared norms."""
    if degree >= len(np.unique(x)):
        raise FormulaError("the degree must be less than the number of different values.")
    centres: list[float] = []
    norms = [1.0, float(counts.sum())]
    before, now = np.zeros(len(x)), np.ones(len(x))
    for _ in range(degree):
        centres.append(float(counts @ (x * now**2) / norms[-1]))
        before, now = now, (x - centres[-1]) * now - norms[-1] / norms[-2] * before
        norms.append(float(counts @ now**2))
    return centres, norms


def poly(x: Array, centres: list[float], norms: list[float]) -> Array:
    columns = [np.zeros(len(x)), np.ones(len(x))]
    for k, centre in enumerate(centres):
        columns.append((x - centre) * columns[-1] - norms[k + 1] / norms[k] * columns[-2])
    return np.column_stack(columns[2:]) / np.sqrt(norms[2:])
