"""Tables of variance components and of predicted effects."""

import numpy as np
import pandas as pd

from pymarked.design.problem import Problem
from pymarked.engine.arrays import Flags, Floats
from pymarked.errors import ArgumentError
from pymarked.results.draws import Draws
from pymarked.results.intervals import INTERVAL, Estimator, summarise


def _require(problem: Problem) -> None:
    if not problem.effects:
        raise ArgumentError("This model has no random effect. Add one such as '~sex + (1|time)'.")


def individual_entries(problem: Problem) -> Flags:
    """Which entries of the full vector are effects by id."""
    found = np.zeros(problem.design.width, bool)
    for term in problem.terms.values():
        found[term.effects] = term.individual
    return found


def components(problem: Problem, beta: Floats) -> Floats:
    """Each term's standard deviations and then its correlations."""
    found = []
    for term in problem.terms.values():
        factor = term.factor(beta)
        sd = np.linalg.norm(factor, axis=1)
        unit = factor / sd[:, None]
        found += [*sd, *(unit[i] @ unit[j] for i, j in term.pairs)]
    return np.array(found)


def variance_components(problem: Problem, estimator: Estimator, z: float) -> pd.DataFrame:
    _require(problem)
    rows = []
    for effect in problem.effects:
        columns, pairs = effect.columns, problem.terms[effect.key].pairs
        own = [("sd", c) for c in columns]
        own += [("correlation", f"{columns[j]}, {columns[i]}") for i, j in pairs]
        rows += [(effect.parameter, ":".join(effect.term.groups), *row) for row in own]
    table = pd.DataFrame(rows, columns=["parameter", "by", "quantity", "column"])
    # A correlation is taken to (0, 1), where the logit is Fisher's transformation.
    shift = 1.0 * (table["quantity"] == "correlation").to_numpy()
    found = summarise(
        lambda beta: (components(problem, beta) + shift) / (1 + shift),
        estimator.without(np.arange(problem.design.width) >= len(problem.names)),
        z,
        np.where(shift, "logit", "log"),
    )
    return table.assign(**{k: v * (1 + shift) - shift * (k != "se") for k, v in found.items()})


def predicted_effects(problem: Problem, estimator: Estimator, z: float) -> pd.DataFrame:
    _require(problem)
    rows = [
        (effect.parameter, ":".join(effect.term.groups), level, column)
        for effect in problem.effects
        for level in effect.levels
        for column in effect.columns
    ]
    table, start = (
        pd.DataFrame(rows, columns=["parameter", "by", "level", "column"]),
        len(problem.names),
    )
    if isinstance(estimator, Draws):
        return table.assign(**summarise(lambda beta: beta[start:], estimator, z, "identity"))
    assert estimator.effects
    values, root = estimator.effects.values, estimator.effects.root
    shared = (estimator.moves(estimator.spread)[start:] ** 2).sum(axis=1)
    se = np.sqrt(shared + (root * root).sum(axis=1)) if estimator.has_covariance else np.nan
    return table.assign(
        **dict(zip(INTERVAL, (values, se, values - z * se, values + z * se), strict=True))
    )
