"""A run of animals with everything that their likelihood needs, and nothing of the others'."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymarked.engine import recursion
from pymarked.engine.arrays import Floats, Ints, distinct, distinct_rows, starts_of
from pymarked.engine.chain import UNUSED, Chain, Table
from pymarked.engine.linear import Rows
from pymarked.engine.links import Sets
from pymarked.engine.programs import Programs
from pymarked.engine.threads import scratch


class Sweep(NamedTuple):
    log_probability: Floats  # by animal
    value: Floats  # by slot
    by_value: Floats
    by_beta: Floats


@dataclass(frozen=True)
class Batch:
    animals: slice
    programs: Programs
    nodes: Ints
    root: Ints
    workspace: int
    sets: Sets  # its rows are positions in `rows`
    rows: Ints
    design: Rows
    offset: Floats

    def sweep(self, beta: Floats, weight: Floats | None) -> Sweep:
        """Log probabilities, and with `weight` the gradient of their weighted sum."""
        eta = self.design.times(beta, self.offset)
        value, unit = self.sets.probabilities(eta)
        values = np.concatenate((value, self.programs.constants))
        tree = self.programs.operations, self.programs.shape, self.nodes, self.root, values
        x, by_x = scratch(2 * self.workspace).reshape(2, -1)
        scale = np.empty(len(self.nodes))
        x.fill(0)
        log_probability = np.empty(len(self.root))
        recursion.sweep_values(*tree, x, scale, np.empty(len(self.nodes)), log_probability)
        if weight is None:
            return Sweep(log_probability, value, np.empty(0), np.empty(0))
        by_value = np.zeros(len(values))
        by_x.fill(0)
        recursion.sweep_gradient(*tree, x, scale, weight, by_x, by_value)
        by_value = by_value[: len(value)]
        by_eta = self.sets.pull_back(eta, value, unit, by_value)
        return Sweep(log_probability, value, by_value, self.design.transposed_times(by_eta))


def make_batch(
    chain: Chain, programs: Programs, animals: slice, design: Rows, offset: Floats
) -> Batch:
    chosen = programs.chosen[animals]
    on = chosen != UNUSED
    program = chosen[on]

    # Two occasions are of one kind when they run the same program on the same blocks of values.
    keys = np.empty((len(program), len(chain.tables) + 1), np.int64)
    keys[:, 0] = program
    for k, table in enumerate(chain.tables):
        keys[:, k + 1] = np.where(programs.uses[:, k][program], table.block[animals][on], UNUSED)
    codes, first = distinct_rows(keys)
    kinds, kind = keys[first], np.full(chosen.shape, UNUSED, np.int32)
    kind[on] = codes

    bases, blocks, slots = np.zeros((len(kinds), len(chain.tables) + 1), np.uint32), [], 0
    for k, table in enumerate(chain.tables):
        used = kinds[:, k + 1] != UNUSED
        local, where = distinct(kinds[used, k + 1])
        blocks.append(kinds[used, k + 1][where])
        bases[used, k] = slots + local * table.row.shape[1]
        slots += len(where) * table.row.shape[1]
    bases[:, -1] = slots

    node_kind, parent = np.zeros((2, len(program) + 1), np.int32)
    root = np.empty(len(chosen), np.uint32)
    buckets = np.zeros(2 << len(program).bit_length(), np.int32)
    size = recursion.share_endings(kind, buckets, node_kind, parent, root)
    nodes = np.empty((size, recursion.BASES + bases.shape[1]), np.uint32)
    nodes[:, recursion.PROGRAM] = kinds[node_kind[:size], 0]
    nodes[:, recursion.PARENT] = parent[:size]
    places = starts_of(programs.shape[nodes[:, recursion.PROGRAM], 4])
    nodes[:, recursion.PLACE] = places[:-1]
    nodes[:, recursion.BASES :] = bases[node_kind[:size]]

    sets = join_sets([sets_of(*pair) for pair in zip(chain.tables, blocks, strict=True)])
    local, where = distinct(sets.row)
    rows = sets.row[where].astype(np.int64)
    sets = Sets(sets.start, sets.kind, sets.power, sets.retained, local)
    return Batch(
        animals, programs, nodes, root, int(places[-1]), sets, rows, design.take(rows), offset[rows]
    )


def sets_of(table: Table, blocks: Ints) -> Sets:
    """The sets of some of a table's blocks, laid end to end."""
    return Sets(
        starts_of(np.tile(np.diff(table.start), len(blocks))),
        np.tile(table.kind, len(blocks)),
        table.power[blocks].ravel(),
        np.tile(table.retained, len(blocks)),
        table.row[blocks].ravel(),
    )


def join_sets(parts: list[Sets]) -> Sets:
    return Sets(
        starts_of(np.concatenate([np.diff(part.start) for part in parts])),
        np.concatenate([part.kind for part in parts]),
        np.concatenate([part.power for part in parts]),
        np.concatenate([part.retained for part in parts]),
        np.concatenate([part.row for part in parts]),
    )
