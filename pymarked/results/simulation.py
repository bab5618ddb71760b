"""Drawing new histories from a model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymarked.design.histories import Histories
from pymarked.design.problem import Problem
from pymarked.engine import paths
from pymarked.engine.arrays import Flags, Floats, Ints, distinct, distinct_rows
from pymarked.engine.chain import Chain
from pymarked.engine.matrices import Matrices
from pymarked.engine.mixing import with_effects
from pymarked.errors import ArgumentError
from pymarked.models.base import NOT_SEEN
from pymarked.results.hidden import blocks, to_the_end

_MOST_ANIMALS = 50_000_000


class _Drawn(NamedTuple):
    """The simulated animals that were seen."""

    problem: Problem
    animal: Ints  # the id of `problem`, from 0, that each is a copy of
    symbols: np.ndarray
    freq: Ints
    path: Ints


def simulate(
    problem: Problem, beta: Floats, rng: np.random.Generator, states: bool
) -> pd.DataFrame:
    problem, animal, symbols, freq, path = _drawn(problem, beta, rng, new_effects=True)
    study, table = problem.study, problem.dp.data.take(animal).reset_index(drop=True)
    table = table.drop(columns=["id", *(["group"] if set(study.groups) - {"group"} else [])])
    table["ch"], table["freq"] = study.model.write(symbols), freq
    if states:
        table["states"] = [
            ",".join(row) for row in np.array([*study.model.states, ""])[path].tolist()
        ]
    table.attrs["source_id"] = (animal + 1).tolist()
    return table


def resimulated(
    problem: Problem, beta: Floats, rng: np.random.Generator, new_effects: bool
) -> Problem:
    """The same model and design rows, with new histories."""
    problem, animal, symbols, freq, _ = _drawn(problem, beta, rng, new_effects)
    number, texts = pd.factorize(symbols.ravel())
    number = number.reshape(symbols.shape)
    pool, first = distinct(animal, freq, distinct_rows(number)[0])
    histories = Histories.of(number[first], tuple(texts.tolist()), problem.study.model)
    return problem.with_animals(animal[first], 1.0 * np.bincount(pool, freq), histories)


def _drawn(problem: Problem, beta: Floats, rng: np.random.Generator, new_effects: bool) -> _Drawn:
    if new_effects and problem.effects:
        problem, top = problem.unpooled(), beta[: len(problem.names)]
        scores = np.append(top, rng.standard_normal(problem.design.width - len(top)))
        beta = with_effects(list(problem.terms.values()), scores)
    study = problem.study
    chain, codes = to_the_end(problem), np.array(problem.codes)
    expected = _numbers(problem, beta)
    if not expected.sum() < _MOST_ANIMALS:
        raise ArgumentError(
            f"The model implies {expected.sum():.3g} animals, which is too many to simulate. Check "
            "that abundance is estimable."
        )
    # A fraction of an animal is one more animal with that chance.
    copies = np.floor(expected + rng.random(len(expected))).astype(np.int64)
    # Where nobody looked, nothing is recorded.
    could_miss = np.array(
        [[m is None or (len(m) > 1 and c in m) for c in codes] for m in chain.symbols]
    )
    drawn, lookout = [], study.lookout
    for some, part, full in blocks(problem, chain, beta, np.arange(len(copies))):
        local = np.arange(len(some)).repeat(copies[some])
        path, code = _draw(part, full, problem.codes, local, rng)
        # In a robust design a released animal is one that was seen in its first period.
        for _ in range(10_000 if study.model.periods is not None else 0):
            noted = (code > 0) & ~could_miss[part.symbol[local], code] & lookout[some[local]]
            if not (again := ~noted.any(axis=1)).any():
                break
            path[again], code[again] = _draw(part, full, problem.codes, local[again], rng)
        drawn.append((some[local], path, code))
    animal, path, code = map(np.concatenate, zip(*drawn, strict=True))

    original = study.histories.symbol[animal]
    hidden = could_miss[original, code]
    seen = (code > 0) & ~hidden
    lost = seen & (rng.random(seen.shape) < _loss_rates(problem)[study.group[animal]])
    after = lost.cumsum(axis=1) > lost
    symbols = np.where(hidden, np.array(study.histories.symbols)[original], codes[code * ~after])

    kept = seen.any(axis=1)
    freq = np.where(lost.any(axis=1), -1, 1)
    return _Drawn(problem, animal[kept], symbols[kept], freq[kept], np.where(after, -1, path)[kept])


def _numbers(problem: Problem, beta: Floats) -> Floats:
    """How many animals each id stands for, counting in models of entry those never seen."""
    study, weight = problem.study, np.abs(problem.study.freq)
    if study.stand_ins:
        missed = np.exp(problem.eta(beta)[problem.group_rows])
        return weight * (1 + missed / np.bincount(study.group, weight))[study.group]
    if not study.model.conditions_on_release:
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
    chain: Chain, full: Matrices, codes: Any, animal: Ints, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Paths and codes, by animal and occasion. Code 0 is not seen."""
    assert codes[0] == NOT_SEEN
    within: Flags = chain.phase >= 0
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
