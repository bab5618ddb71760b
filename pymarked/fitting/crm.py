"""`crm`: fitting a model by maximum likelihood."""

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController

from pymarked._arguments import whole_number
from pymarked._messages import listing, warn
from pymarked.design.frames import make_design_data
from pymarked.design.impossible import refuse_impossible
from pymarked.design.problem import Problem, compile_problem
from pymarked.design.process import ProcessedData, process_data
from pymarked.engine.threads import default_threads
from pymarked.errors import ArgumentError, ConvergenceWarning, EstimabilityWarning
from pymarked.fitting.keywords import processing_arguments
from pymarked.fitting.optimiser import FLAT, Climb, Point, examine
from pymarked.fitting.progress import Progress
from pymarked.fitting.starting import default_start, given_start
from pymarked.fitting.surface import Surface
from pymarked.models import find_model
from pymarked.models.multievent import Multievent
from pymarked.results.fit import Fit
from pymarked.results.solution import Solution
from pymarked.results.summary import caveats


def crm(
    data: ProcessedData | pd.DataFrame,
    ddl: Mapping[str, pd.DataFrame] | None = None,
    model_parameters: Mapping[str, str | Mapping[str, str]] | None = None,
    *,
    model: str | Multievent = "CJS",
    design_parameters: Mapping[str, Mapping[str, Any]] | None = None,
    initial: Fit | Mapping[str, Any] | None = None,
    hessian: bool = True,
    starts: int = 1,
    seed: int | None = None,
    itnmax: int = 5000,
    optimize: bool = True,
    unit_scale: bool = True,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    threads: int | None = None,
    progress: bool = True,
    **arguments: Any,
) -> Fit:
    """Fit a capture-recapture model by maximum likelihood.

    Parameters
    ----------
    data : ProcessedData or pandas.DataFrame
        Processed data, or a raw frame with `model` and `process_data`'s arguments beside it.
    ddl : DesignData, optional
        From `make_design_data`. Without it the frames are made with `design_parameters`.
    model_parameters : dict, optional
        For each parameter an R formula, or a dict with "formula" and optionally "link" ("logit",
        "probit" or "cloglog").
    initial : Fit or dict, optional
        Starting coefficients: an earlier fit's, matched by name, or values for each parameter.
    hessian : bool
        Give standard errors.
    starts : int
        The number of starting points. All but the first are drawn with `seed`; the best is kept.
    itnmax : int
        The most iterations from each start.
    optimize : bool
        If False, evaluate the model at `initial` without fitting it.
    unit_scale : bool
        Report survival per unit of time. If False, report it over each interval.
    functions : dict, optional
        Element-wise functions of your own for formulas to call, by name.
    threads : int, optional
        By default one per core. The result does not depend on it.
    progress : bool
        Show a progress bar once the fit has taken two seconds.

    Examples
    --------
    >>> ch = ["1101", "1010", "0110", "1100", "1111", "0101", "1000", "0011"]
    >>> round(crm(pd.DataFrame({"ch": ch})).neg2lnl, 3)
    27.43
    """
    own = [name for name in inspect.signature(crm).parameters if name != "arguments"]
    dp, ddl = prepare(data, ddl, model, design_parameters, processing_arguments(arguments, own))
    starts, itnmax = whole_number(starts, "starts"), whole_number(itnmax, "itnmax")
    threads = default_threads() if threads is None else whole_number(threads, "threads")
    seed = None if seed is None else whole_number(seed, "seed", least=0)
    # Our matrices are small, and BLAS threads would compete with our own.
    with _blas().limit(limits=1, user_api="blas"):
        problem = compile_problem(dp, ddl, model_parameters, functions)
        solution = _solve(
            problem, initial, hessian, starts, seed, itnmax if optimize else 0, threads, progress
        )
    fit = Fit(problem, solution, unit_scale)
    if optimize:
        for kind, caveat in caveats(fit).items():
            warn(caveat, ConvergenceWarning if kind == "convergence" else EstimabilityWarning)
    return fit


def prepare(
    data: ProcessedData | pd.DataFrame,
    ddl: Mapping[str, pd.DataFrame] | None,
    model: str | Multievent,
    design_parameters: Mapping[str, Mapping[str, Any]] | None,
    processing: Mapping[str, Any],
) -> tuple[ProcessedData, Mapping[str, pd.DataFrame]]:
    """Process the data and make the design frames, unless that is done."""
    if not isinstance(data, ProcessedData):
        data = process_data(data, model, **processing)
    else:
        used = data._study.arguments
        late = [k for k, v in processing.items() if not _same(v, used[k])]
        if model != "CJS" and find_model(model) != find_model(used["model"]):
            late.insert(0, "model")
        if late:
            raise ArgumentError(
                f"The data are already processed, with other values of {listing(late)}. Pass "
                "those to process_data, not to crm."
            )
    if ddl is not None and design_parameters:
        raise ArgumentError(
            "design_parameters would have no effect beside ddl. Pass them to make_design_data."
        )
    return data, make_design_data(data, design_parameters) if ddl is None else ddl


def _same(one: Any, other: Any) -> bool:
    return bool(np.array_equal(np.array(one, object), np.array(other, object)))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def _solve(
    problem: Problem,
    initial: Any,
    hessian: bool,
    starts: int,
    seed: int | None,
    iterations: int,
    threads: int,
    show_progress: bool,
) -> Solution:
    moderate = default_start(problem)
    beta = moderate if initial is None else given_start(problem, initial)
    refuse_impossible(problem, moderate)
    progress = Progress(show_progress)
    surface = Surface(problem, threads, progress)
    centre, theta = surface.theta(moderate), surface.theta(beta)
    try:
        if initial is not None and not np.isfinite(surface(theta)[0]):
            raise ArgumentError(
                "The likelihood is 0 at initial. Values are coefficients on the link scale: move "
                "them nearer to 0, or leave initial out."
            )
        if not iterations:
            return _solution(surface, examine(surface, theta, hessian), hessian)
        noise = np.random.default_rng(seed).normal(0, 1.5, (starts - 1, len(theta)))
        points = [
            Climb(surface, centre, iterations, hessian).run(start)
            for start in (theta, *(centre + noise * ~surface.aliased))
            if start is theta or np.isfinite(surface(start)[0])
        ]
        lowest = min(point.value for point in points)
        ties = [point for point in points if point.value <= lowest + 1e-6]
        return _solution(surface, max(ties, key=lambda point: point.converged), hessian)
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
