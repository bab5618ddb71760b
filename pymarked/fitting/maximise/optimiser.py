"""Reaching a maximum, and showing that it is one.

BFGS gets near it. Newton's step from the Hessian then tells whether it was reached, and shows
saddles and probabilities that are sliding to a boundary.
"""

import numpy as np

from pymarked.engine.arrays import Floats
from pymarked.fitting.maximise import boundary
from pymarked.fitting.maximise.bfgs import Descent, descend
from pymarked.fitting.maximise.curvature import FLAT, Point, barely_moved, examine
from pymarked.fitting.maximise.geometry import Geometry, whiten
from pymarked.fitting.maximise.objective import Objective

# The first descent is held near the default start by this slight penalty, which stops it running
# far out along a flat link. The later ones have none.
_PENALTY = 1e-3
_ROUNDS = 15
# How far a search steps back from a limit, as a share of its way from the default start.
_MARGIN = 1e-5
# How short the gradient must get, in standard errors: roughly, nearly, and finally.
_ROUGH, _NEAR, _FINAL = 0.5, 0.02, 1e-6


class Optimiser:
    """One search, within a limit on BFGS iterations. `centre` is the default start."""

    def __init__(
        self, objective: Objective, centre: Floats, iterations: int, precise: bool
    ) -> None:
        self.objective = objective
        self.centre = centre
        self.iterations = iterations
        self.precise = precise

    def run(self, theta: Floats, near: Descent | None = None) -> Point:
        """The best point to be reached from `theta`. `near` is any `approach` already made."""
        at_start = np.inf if near else self.objective(theta)[0]
        best = self._settle(self._close_in(near or self.approach(theta)))
        # The first descent's penalty can drag a good start, such as an earlier fit, downhill.
        if at_start < best.value - 1e-7:
            best = min(best, self._settle(theta), key=lambda point: point.value)
        for _ in range(3):
            inward = boundary.pull_in(best.geometry, best.theta) if self.iterations > 0 else None
            if inward is None:
                break
            other = self._settle(self._close_in(self.approach(inward)))
            # Where a flat ridge runs out to a boundary, its inside shows the confounding.
            further_in = other.axes.shape[1] > best.axes.shape[1]
            if other.value > best.value - (-1e-7 if further_in else 1e-7):
                break
            best = other
        return self._classified(self._polished(self._off_the_edge(best)))

    def approach(self, theta: Floats, penalty: float = _PENALTY) -> Descent:
        """Get near a maximum without any Hessian."""
        # The scaling depends on where we are, so it is renewed once the rough work is done.
        theta = self.descend(theta, self._scaling(theta), _ROUGH, 12, penalty).theta
        return self.descend(theta, self._scaling(theta), _NEAR, self.iterations, penalty)

    def resume(self, near: Descent) -> Descent:
        """Go on with an `approach`, after a small change in the objective."""
        return self.descend(near.theta, near.directions, _NEAR, self.iterations, _PENALTY)

    def descend(
        self, theta: Floats, directions: Floats, tolerance: float, limit: int, penalty: float = 0.0
    ) -> Descent:
        def penalised(point: Floats) -> tuple[float, Floats]:
            value, gradient = self.objective(point)
            away = point - self.centre
            return value + penalty / 2 * float(away @ away), gradient + penalty * away

        found = descend(penalised, theta, directions, tolerance, min(limit, self.iterations))
        self.iterations -= found.iterations
        return found

    def _scaling(self, theta: Floats) -> Floats:
        """Directions in which the curvature should be about 1."""
        objective = self.objective
        space = np.eye(len(theta))[:, ~objective.aliased]
        directions = Geometry(objective, theta).whitened(space)
        if objective.marginal is None or not np.isfinite(objective(theta)[0]):
            return directions
        # Random effects take up most of what the animals would say about an intercept.
        beta, moves = objective.basis @ theta, objective.basis @ directions
        information = objective.marginal.information(beta, moves, objective.threads)
        values, vectors = np.linalg.eigh(np.nan_to_num(information))
        return directions @ vectors / np.sqrt(np.abs(values).clip(1e-3))

    def _close_in(self, near: Descent) -> Floats:
        """Where Hessians are costly, go on by BFGS, so that one at the end may be enough."""
        objective = self.objective
        if not objective.costly:
            return near.theta
        theta, directions, _ = self.descend(near.theta, near.directions, _NEAR / 10, 10, _PENALTY)
        if objective.likelihood.probabilities(objective.basis @ theta).min() < boundary.RARE:
            geometry = Geometry(objective, theta)
            scaled = geometry.whitened(geometry.inside.moving)
            value, gradient = objective(theta)
            # A few steps of the EM algorithm show which probabilities are sliding to 0.
            step = -4 * scaled @ (gradient @ scaled)
            if (pushed := boundary.push_out(geometry, theta, value, step)) is not None:
                theta, directions = pushed, self._within_interior(directions, pushed)
        return self.descend(theta, directions, _FINAL, 8 + len(theta) // 8).theta

    def _settle(self, theta: Floats) -> Point:
        """Take Hessians, and act on what each shows, until one shows nothing more to do."""
        point = examine(self.objective, theta, precise=False)
        for round_ in range(_ROUNDS):
            if self.iterations <= 0 and round_:
                break
            pushed = boundary.push_out(point.geometry, point.theta, point.value, point.newton_step)
            turned = self._leave_saddle(point) if pushed is None and point.saddle else None
            if pushed is not None:
                theta = self._refine(point, pushed)
                # Far from the optimum, a probability that is only small can seem to be falling.
                inward = boundary.pull_in(Geometry(self.objective, theta), theta, flat_too=False)
                theta = theta if inward is None else self._refine(point, inward)
            elif turned is not None:
                theta = self.approach(turned, penalty=0).theta
            elif point.shortfall < 1e-10 and (point.precise or not self.precise):
                break
            else:
                theta = self._refine(point, point.theta)
                if self.objective.costly and (moved := barely_moved(self.objective, point, theta)):
                    return moved
            before, point = point, examine(self.objective, theta, self.precise)
            same_shape = point.axes.shape == before.axes.shape
            if round_ and same_shape and point.value > before.value - 1e-9:
                break
        return point

    def _leave_saddle(self, point: Point) -> Floats | None:
        axis = point.axes[:, 0] / np.linalg.norm(point.axes[:, 0])
        trials = [point.theta + length * axis for length in (-8, -2, -0.3, 0.3, 2, 8)]
        values = [self.objective(trial)[0] for trial in trials]
        return trials[int(np.argmin(values))] if min(values) < point.value - 1e-8 else None

    def _refine(self, point: Point, theta: Floats) -> Floats:
        """Go on from `theta`, within its interior, scaled by the Hessian at `point`."""
        directions: Floats = point.axes / np.sqrt(np.maximum(np.abs(point.curvature), 1e-4))
        if theta is not point.theta:
            directions = self._within_interior(directions, theta)
        tolerance = _FINAL if self.objective.costly else _FINAL / 1000
        return self.descend(theta, directions, tolerance, 60).theta

    def _within_interior(self, directions: Floats, theta: Floats) -> Floats:
        """Directions with the same scaling that span only the interior at `theta`."""
        inside = Geometry(self.objective, theta).inside.moving
        orthogonal, triangle = np.linalg.qr(directions)
        scaled = np.linalg.solve(triangle, orthogonal.T @ inside)
        return whiten(inside, scaled.T @ scaled, 1e-6)

    def _off_the_edge(self, point: Point) -> Point:
        """A search can stall against a limit beyond which the likelihood is taken as 0.

        It then steps back, or rounding would decide whether its estimates can start another fit.
        """
        inside = point.converged and not point.geometry.inside.still.shape[1]
        if inside or self.objective.marginal:
            return point
        step = _MARGIN * (self.centre - point.theta)
        sides = [point.theta + step, point.theta - step]
        possible = [theta for theta in sides if np.isfinite(self.objective(theta)[0])]
        return examine(self.objective, possible[0], self.precise) if len(possible) == 1 else point

    def _polished(self, point: Point) -> Point:
        """Beside a bent ridge, whatever slope is left across it shows as curvature along it."""
        steep = point.curvature > 100 * FLAT
        if not point.converged or self.objective.marginal or not point.curved[~steep].any():
            return point
        theta, axes = point.theta, point.axes[:, steep]
        for _ in range(3):
            theta = theta - axes @ (self.objective(theta)[1] @ axes / point.curvature[steep])
        closer = examine(self.objective, theta, self.precise)
        return closer if closer.converged and closer.value < point.value + 1e-8 else point

    def _classified(self, point: Point) -> Point:
        """A maximum that the likelihood nears without a slope is still on the boundary.

        Otherwise rounding would decide whether the last of the way there counts as flat.
        """
        stalled = point.geometry.interior & point.geometry.negligible
        if not (point.converged and stalled.any() and point.curvature.min(initial=1) < 100 * FLAT):
            return point
        wide = examine(self.objective, point.theta, self.precise, wide=True)
        return wide if wide.converged else point
