"""Integrating over each animal's own random effects after the fit.

The mean of f(u) over an animal's effects u is taken as Σ_q exp(log_weight[q]) f(u_q), where
u_q = factor @ scores[q]. Shared effects, such as those of years, stay as the full vector has them.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymarked.design.compilation.problem import Problem
from pymarked.engine.arrays import Floats, Ints
from pymarked.engine.matrices import Matrices, MatrixPlan
from pymarked.engine.random_effects.covariance import Term, normal_grid
from pymarked.engine.random_effects.missed import IntegratedLikelihood

# Gauss-Hermite points in each dimension, by the number of dimensions.
_POINTS = {1: 41, 2: 15, 3: 8, 4: 5, 5: 4, 6: 3}
_SOBOL_POINTS = 1024
# A chance of being seen below this has lost most of its digits if taken as 1 less that of not.
_FEW_DIGITS = 1e-6


class Nodes(NamedTuple):
    """A quadrature rule. An axis for animals has length 1 if they all share the rule."""

    terms: Sequence[Term]
    scores: Floats  # node, animal, dimension
    log_weight: Floats  # node, animal

    def effects(self, point: Floats) -> Iterator[tuple[Term, Floats]]:
        """Each term with its effects by node, animal and column."""
        start = 0
        for term in self.terms:
            yield term, self.scores[:, :, start : start + term.size] @ term.factor(point).T
            start += term.size

    def points(self, point: Floats) -> Floats:
        """The full vector at each node."""
        found = np.tile(point, (len(self.scores), 1))
        for term, effects in self.effects(point):
            every = np.broadcast_to(effects, (len(found), term.levels, term.size))
            found[:, term.effects] = every.reshape(len(found), -1)
        return found


# For when there are no individual effects, or the full vector holds them, as a posterior draw does.
AS_GIVEN = Nodes((), np.zeros((1, 1, 0)), np.zeros((1, 1)))


def standard_normal(size: int, points: Mapping[int, int] = _POINTS) -> tuple[Floats, Floats]:
    """Nodes of a standard normal distribution, by node and dimension, and their log weights.

    They are a Gauss-Hermite grid if `points` has this many dimensions, and otherwise Sobol points.
    """
    if size in points:
        return normal_grid([points[size]] * size)
    from scipy.stats import qmc

    nodes = qmc.MultivariateNormalQMC(np.zeros(size), seed=0).random(_SOBOL_POINTS)
    return nodes, np.full(_SOBOL_POINTS, -np.log(_SOBOL_POINTS))


def population_nodes(problem: Problem) -> Nodes:
    """For an animal of which nothing is known yet."""
    if not (terms := problem.individual_terms):
        return AS_GIVEN
    scores, log_weight = standard_normal(sum(term.size for term in terms))
    return Nodes(terms, scores[:, None], log_weight[:, None])


def history_nodes(problem: Problem, point: Floats) -> Nodes:
    """Nodes moved to where each animal's history puts its effects (Naylor and Smith 1982)."""
    standard = nodes = population_nodes(problem)
    if not standard.terms:
        return nodes
    grid, size = standard.scores[:, 0], standard.scores.shape[2]
    centre, root = np.zeros((1, size)), np.eye(size)[None]
    for _ in range(12):
        share = softmax(log_joint(problem, point, nodes).clip(-1e300), axis=0)
        mean = (share[:, :, None] * nodes.scores).sum(axis=0)
        away = nodes.scores - mean
        covariance = np.einsum("qa,qai,qaj->aij", share, away, away)
        # Nodes too far apart put all the weight on one, so they close in gradually.
        wider = np.linalg.cholesky(covariance + root @ root.swapaxes(1, 2) / 100)
        change = np.linalg.solve(wider, np.dstack([wider - root, mean - centre]))
        centre, root = mean, wider
        scores = centre + np.einsum("aij,qj->qai", root, grid)
        ratio = ((grid**2).sum(axis=1)[:, None] - (scores**2).sum(axis=2)) / 2
        nodes = Nodes(
            standard.terms, scores, standard.log_weight + ratio + np.linalg.slogdet(root)[1]
        )
        if np.abs(change).max() < 0.05:
            break
    return nodes


def log_joint(problem: Problem, point: Floats, nodes: Nodes) -> Floats:
    """By node and id: the log of the node's weight times the history's probability there."""
    history, seen = log_probabilities(problem, point, nodes)
    return nodes.log_weight + history - seen


def log_probabilities(problem: Problem, point: Floats, nodes: Nodes) -> tuple[Floats, Floats]:
    """By node and id: the log probability of its history, and of being seen, if that divides it."""
    likelihood = problem.likelihood
    found = np.array([likelihood.log_probabilities(own) for own in nodes.points(point)])
    history, missed = np.split(found, [len(problem.study.freq)], axis=1)
    if nodes.terms:
        # As in the fit, a node at which negative moves outweigh the others counts for nothing.
        history = np.where(np.isnan(history), -np.inf, history)
    if problem.study.window is None:
        return history, np.zeros(history.shape)
    if isinstance(likelihood, IntegratedLikelihood):
        missed = np.broadcast_to(likelihood.missed.log_chance(point), history.shape)
    with np.errstate(divide="ignore"):
        seen = np.log(-np.expm1(np.minimum(missed, 0)))
        rare = np.flatnonzero((seen < np.log(_FEW_DIGITS)).any(axis=0))
        if len(rare) and not isinstance(likelihood, IntegratedLikelihood):
            seen[:, rare] = np.log(_chance_seen(problem, nodes.points(point), rare))
    # An animal that could not have been seen has no such history either.
    return np.where(np.isfinite(seen), history, -np.inf), np.where(np.isfinite(seen), seen, 0)


def _chance_seen(problem: Problem, points: Floats, animals: Ints) -> Floats:
    """By point and animal, summed over the occasion of first sighting, so with all its digits."""
    chain = problem.full_chain.take(len(problem.study.freq) + animals)  # of never being seen
    eta = np.array([problem.eta(point) for point in points])
    matrices = Matrices(MatrixPlan(chain, problem.codes), eta)
    sighted = matrices.emission[..., 1:].sum(axis=-1) * ~chain.silent[:, :, None]
    unseen, total = 0 * matrices.initial, np.zeros((len(points), len(animals)))
    for t in range(problem.study.occasions):
        if t > 0:
            unseen = np.einsum("qas,qasr->qar", unseen, matrices.transition[:, :, t - 1])
        unseen = np.where((chain.first == t)[:, None], matrices.initial, unseen)
        total += (unseen * sighted[:, :, t]).sum(axis=2)
        unseen = unseen * matrices.recorded[:, :, t]
    return total.clip(0)
