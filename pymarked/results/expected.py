"""Sightings that a model expects, beside those observed."""

import numpy as np

from pymarked.design.problem import Problem
from pymarked.engine import paths
from pymarked.engine.arrays import Floats
from pymarked.results.hidden import blocks, real_animals, to_the_end


def next_sightings(problem: Problem, beta: Floats) -> tuple[Floats, Floats]:
    """The observed and expected m-array, by occasion seen, occasion next seen and code.

    Each release is expected to fare as its own history and covariates so far suggest. Those never
    seen again are counted on the diagonal, under the code "0".
    """
    study, codes = problem.study, problem.codes
    occasions, weight = study.times.shape[1], np.abs(study.freq)
    observed, expected = np.zeros((2, occasions, occasions, len(codes)))
    meant = np.array([[c in (s or codes) for c in codes] for s in problem.wiring.chain.symbols])
    # Where nobody looked, the codes that could not have been recorded pass for "not seen".
    unseen = np.where(meant[:, :1], meant, np.arange(len(codes)) == 0)
    for some, part, full in blocks(problem, to_the_end(problem), beta, real_animals(problem)):
        seen, hidden = study.histories.sighted[part.symbol], unseen[part.symbol]
        missed = np.einsum("atsc,atc->ats", full.emission, 1.0 * hidden)
        recorded, state = full.of_symbols(part, codes), 0 * full.initial
        released = seen & study.span[some] & (np.arange(occasions) < _end(problem, some)[:, None])
        for t in range(occasions - 1):
            state = np.einsum("as,asr->ar", state, full.transition[:, t - 1])
            state = paths.scaled(
                np.where((part.first == t)[:, None], full.initial, state) * recorded[:, t]
            )
            mine = np.flatnonzero(released[:, t])
            ahead, waiting = state[mine] * weight[some[mine], None], weight[some[mine]]
            for later in range(t + 1, occasions):
                ahead = np.einsum("as,asr->ar", ahead, full.transition[mine, later - 1])
                chance = np.einsum("as,asc->ac", ahead, full.emission[mine, later])
                expected[t, later] += (chance * ~hidden[mine, later]).sum(axis=0)
                ahead, found = ahead * missed[mine, later], waiting * seen[mine, later]
                observed[t, later] += found @ meant[part.symbol[mine, later]]
                waiting = waiting - found
            observed[t, t, 0] += waiting.sum()
    diagonal = np.arange(occasions)
    expected[diagonal, diagonal, 0] = observed.sum(axis=(1, 2)) - expected.sum(axis=(1, 2))
    return observed, np.maximum(expected, 0)


def _end(problem: Problem, animals: np.ndarray) -> np.ndarray:
    """The last occasion of each history: a sighting then is no release."""
    span = problem.study.span[animals]
    return span.shape[1] - 1 - span[:, ::-1].argmax(axis=1)


def discrepancy(problem: Problem, beta: Floats) -> float:
    """The Freeman-Tukey statistic of that m-array, which needs no pooling of sparse cells."""
    observed, expected = next_sightings(problem, beta)
    return float(4 * ((np.sqrt(observed) - np.sqrt(expected)) ** 2).sum())
