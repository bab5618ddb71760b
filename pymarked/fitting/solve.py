"""From a compiled problem to its solution: starting points, climbs, and the best of them."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pymarked._arguments import whole_number
from pymarked.design.problem import Problem
from pymarked.engine.arrays import Floats
from pymarked.engine.threads import default_threads
from pymarked.errors import ArgumentError
from pymarked.fitting.optimiser import FLAT, Climb, Point, examine
from pymarked.fitting.parallel import Runner, seeds
from pymarked.fitting.progress import Progress
from pymarked.fitting.ridge import hidden_ridge
from pymarked.fitting.starting import default_start
from pymarked.fitting.surface import Surface
from pymarked.results.solution import Solution


@dataclass(frozen=True)
class Search:
    """`crm`'s arguments of the same names."""

    hessian: bool = True
    starts: int = 1
    seed: int | None = None
    itnmax: int = 5000
    optimize: bool = True
    threads: int | None = None
    runner: Runner = field(default_factory=lambda: Runner(1, progress=False))

    def __post_init__(self) -> None:
        for name, least in {"starts": 1, "itnmax": 1, "threads": 1, "seed": 0}.items():
            if getattr(self, name) is not None or name in ("starts", "itnmax"):
                whole_number(getattr(self, name), name, least)


def solve(problem: Problem, search: Search, initial: Floats | None = None) -> Solution:
    moderate = default_start(problem)
    climb = partial(_climb, problem, replace(search, runner=Runner(1, None, False)), moderate)
    if search.starts == 1 or not search.optimize:
        found = [climb(initial, search.runner.progress)]
    else:
        found = search.runner.map(
            climb, [initial, *seeds(search.seed, search.starts - 1)], "Starts"
        )
    if found[0] is None:
        raise ArgumentError(
            "The likelihood is 0 at initial. Values are coefficients on the link scale: move "
            "them nearer to 0, or leave initial out."
        )
    reached = [solution for solution in found if solution is not None]
    highest = max(solution.llf for solution in reached)
    ties = [solution for solution in reached if solution.llf >= highest - 1e-6]
    best = max(ties, key=lambda solution: solution.converged)
    best = replace(best, ends=np.array([[s.llf, s.converged, *s.beta] for s in reached]))
    if search.optimize and best.flat["boundary"].shape[1]:
        return replace(best, ridge=hidden_ridge(problem, best.basis, moderate))
    return best


def _climb(
    problem: Problem,
    search: Search,
    moderate: Floats,
    start: Floats | int | None,
    show: bool = False,
) -> Solution | None:
    """`start` is coefficients, a seed for random ones, or None for the moderate ones."""
    progress = Progress(show)
    surface = Surface(problem, search.threads or default_threads(), progress)
    theta = centre = surface.theta(moderate)
    if isinstance(start, int):
        theta = centre + np.random.default_rng(start).normal(0, 1.5, len(centre)) * ~surface.aliased
    elif start is not None:
        theta = surface.theta(start)
    try:
        if start is not None and not np.isfinite(surface(theta)[0]):
            return None
        if search.optimize:
            point = Climb(surface, centre, search.itnmax, search.hessian).run(theta)
        else:
            point = examine(surface, theta, search.hessian)
        return _solution(surface, point, search.hessian)
    finally:
        progress.close()


def _solution(surface: Surface, point: Point, hessian: bool) -> Solution:
    curved, geometry = point.curvature > FLAT, point.geometry
    return Solution(
        beta=surface.basis @ point.theta,
        llf=-point.value,
        converged=point.converged,
        shortfall=point.shortfall,
        saddle=point.saddle,
        evaluations=surface.evaluations,
        has_covariance=hessian,
        basis=surface.basis,
        spread=point.axes[:, curved] / np.sqrt(point.curvature[curved]),
        flat={
            "aliased": np.eye(len(point.theta))[:, surface.aliased],
            "no data": geometry.informed[1],
            "boundary": geometry.inside[1],
            "confounded": np.linalg.qr(point.axes[:, ~curved])[0],
        },
    )
