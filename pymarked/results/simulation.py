"""Drawing new histories from a model."""

from typing import Any

import numpy as np
import pandas as pd

from pymarked._arguments import whole_number
from pymarked.design.problem import Problem
from pymarked.engine import paths
from pymarked.engine.arrays import Flags, Floats, Ints
from pymarked.engine.chain import Chain
from pymarked.engine.matrices import Matrices
from pymarked.errors import ArgumentError
from pymarked.models.base import NOT_SEEN
from pymarked.results.hidden import blocks, to_the_end

_MOST_ANIMALS = 50_000_000


def simulate(problem: Problem, beta: Floats, seed: int | None, states: bool) -> pd.DataFrame:
    study, model = problem.study, problem.study.model
    rng = np.random.default_rng(None if seed is None else whole_number(seed, "seed", least=0))
    chain, codes = to_the_end(problem), np.array(problem.codes)
    expected = _numbers(problem, beta)
    if not expected.sum() < _MOST_ANIMALS:
        raise ArgumentError(
            f"The model implies {expected.sum():.3g} animals, which is too many to simulate. Check "
            "that abundance is estimable."
        )
    # A fraction of an animal is one more animal with that chance.
    copies = np.floor(expected + rng.random(len(expected))).astype(np.int64)
    drawn = [
        (some.repeat(copies[some]), *_draw(part, full, problem.codes, copies[some], rng))
        for some, part, full in blocks(problem, chain, beta, np.arange(len(copies)))
    ]
    animal, path, code = map(np.concatenate, zip(*drawn, strict=True))

    # Where nobody looked, nothing is recorded.
    original = study.histories.symbol[animal]
    could_miss = [[m is None or (len(m) > 1 and c in m) for c in codes] for m in chain.symbols]
    hidden = np.array(could_miss)[original, code]
    seen = (code > 0) & ~hidden
    lost = seen & (rng.random(seen.shape) < _loss_rates(problem)[study.group[animal]])
    after = lost.cumsum(axis=1) > lost
    symbols = np.where(hidden, np.array(study.histories.symbols)[original], codes[code * ~after])

    kept = seen.any(axis=1)
    table = problem.dp.data.take(animal[kept]).reset_index(drop=True)
    table = table.drop(columns=["id", *(["group"] if set(study.groups) - {"group"} else [])])
    table["ch"], table["freq"] = model.write(symbols[kept]), np.where(lost[kept].any(axis=1), -1, 1)
    if states:
        names = np.array([*model.states, ""])[np.where(after, -1, path)[kept]]
        table["states"] = [",".join(row) for row in names.tolist()]
    table.attrs["source_id"] = (animal[kept] + 1).tolist()
    return table


def _numbers(problem: Problem, beta: Floats) -> Floats:
    """How many animals each id stands for, counting in models of entry those never seen."""
    study, weight = problem.study, np.abs(problem.study.freq)
    if study.stand_ins:
        missed = np.exp(problem.eta(beta)[problem.group_rows])
        return weight * (1 + missed / np.bincount(study.group, weight))[study.group]
    if study.model.conditions_on_seen:
        return weight / -np.expm1(problem.likelihood.log_probabilities(beta)[len(weight) :])
    return weight


def _loss_rates(problem: Problem) -> Floats:
    """The share of captures that ended in a loss, by group and occasion."""
    study, weight = problem.study, np.abs(problem.study.freq)
    caught, lost = np.zeros((2, study.group.max() + 1, study.times.shape[1]))
    np.add.at(caught, study.group, weight[:, None] * study.histories.seen)
    np.add.at(lost, (study.group, study.histories.last), weight * (study.freq < 0))
    return lost / np.where(caught > 0, caught, 1)


def _draw(
    chain: Chain, full: Matrices, codes: Any, copies: Ints, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Paths and codes, by animal and occasion. Code 0 is not seen."""
    assert codes[0] == NOT_SEEN
    within: Flags = chain.phase >= 0
    animal = np.arange(len(copies)).repeat(copies)
    initial, transition = paths.given(
        full.initial, full.transition, full.as_released(chain, codes), within
    )
    path = paths.draw(initial, transition, within, animal, rng)
    code = np.column_stack(
        [paths.pick(full.emission[animal, t, path[:, t]], rng) for t in range(path.shape[1])]
    )
    kept = np.flatnonzero(full.conditional(chain)[animal])
    first = chain.first[animal[kept]]
    number = np.array([codes.index(min(symbol)) if symbol else 0 for symbol in chain.symbols])
    code[kept, first] = number[chain.symbol[animal[kept], first]]
    return path, code
