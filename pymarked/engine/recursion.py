"""The scaled recursion and its exact gradient.

Histories that end alike, under the same parameter values, share those endings, so they are held as
a tree. A *node* is one occasion of one distinct ending, and its parent is the occasion after it.
One sweep from the end of the study gives each node the probability of its ending from each state.
The reverse sweep carries the scaled forward probabilities, whose products with those are the
gradient.
"""

import math

import numpy as np

from pymarked.engine.arrays import Floats, Ints
from pymarked.engine.jit import kernel

# Columns of the node array. Node 0 stands for the end of every history.
PROGRAM, PARENT, PLACE, BASES = range(4)

# Rescaling only past this bound saves a logarithm on nearly every occasion.
_SMALL = 1e-50


@kernel
def share_endings(kind: Ints, buckets: Ints, node_kind: Ints, parent: Ints, root: Ints) -> int:
    """Build the tree from each occasion's `kind` (negative if unused). Returns its size."""
    mask, nodes = len(buckets) - 1, 1
    for i in range(kind.shape[0]):
        node = 0
        for t in range(kind.shape[1] - 1, -1, -1):
            if kind[i, t] < 0:
                continue
            key = (np.uint64(node) << np.uint64(32)) | np.uint64(kind[i, t])
            digest = key * np.uint64(0x9E3779B97F4A7C15)
            digest = (digest ^ (digest >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
            bucket = np.int64(digest >> np.uint64(31)) & mask
            while buckets[bucket] and not (
                node_kind[buckets[bucket]] == kind[i, t] and parent[buckets[bucket]] == node
            ):
                bucket = (bucket + 1) & mask
            if not buckets[bucket]:
                node_kind[nodes], parent[nodes], buckets[bucket] = kind[i, t], node, nodes
                nodes += 1
            node = buckets[bucket]
        root[i] = node
    return nodes


@kernel
def sweep_values(
    operations: Ints, shape: Ints, nodes: Ints, root: Ints, value: Floats,
    x: Floats, scale: Floats, log_scale: Floats, log_probability: Floats,
) -> None:  # fmt: skip
    """Fill the zeroed workspace `x`, and give each animal's log probability."""
    scale[0], log_scale[0] = 1.0, 0.0
    for n in range(1, len(nodes)):
        program, parent, here = nodes[n, PROGRAM], nodes[n, PARENT], nodes[n, PLACE]
        inputs, there, factor = here + shape[program, 2], nodes[parent, PLACE], scale[parent]
        for k in range(shape[program, 3]):
            x[inputs + k] = x[there + k] * factor if parent else 1.0
        for o in range(shape[program, 0], shape[program, 1]):
            slot = nodes[n, np.uint32(BASES) + operations[o, 2]] + operations[o, 3]
            x[here + operations[o, 0]] += x[here + operations[o, 1]] * value[slot]
        top = 0.0
        for k in range(shape[program, 2]):
            if x[here + k] > top:
                top = x[here + k]
        scale[n], log_scale[n] = 1.0, log_scale[parent]
        if 1e-300 < top < _SMALL or top > 1 / _SMALL:
            scale[n] = 1 / top
            log_scale[n] += math.log(top)
    for i in range(len(root)):
        scaled = x[nodes[root[i], PLACE]]
        log_probability[i] = np.log(scaled) + log_scale[nodes[root[i], PARENT]]


@kernel
def sweep_gradient(
    operations: Ints, shape: Ints, nodes: Ints, root: Ints, value: Floats,
    x: Floats, scale: Floats, weight: Floats, by_x: Floats, by_value: Floats,
) -> None:  # fmt: skip
    """Add the gradient of the weighted sum of log probabilities to `by_value`."""
    for i in range(len(root)):
        place = nodes[root[i], PLACE]
        if weight[i] != 0 and x[place] > 0:
            by_x[place] += weight[i] / x[place]
    for n in range(len(nodes) - 1, 0, -1):
        program, parent, here = nodes[n, PROGRAM], nodes[n, PARENT], nodes[n, PLACE]
        first, end = shape[program, 0], shape[program, 1]
        for back in range(end - first):
            o = np.uint64(end - back) - np.uint64(1)
            slot = nodes[n, np.uint32(BASES) + operations[o, 2]] + operations[o, 3]
            origin, flow = here + operations[o, 1], by_x[here + operations[o, 0]]
            by_x[origin] += flow * value[slot]
            by_value[slot] += flow * x[origin]
        if parent:
            inputs, there, factor = here + shape[program, 2], nodes[parent, PLACE], scale[parent]
            for k in range(shape[program, 3]):
                # A state that cannot produce the ending has no posterior weight. Left in, its
                # forward probability could overflow over thousands of occasions.
                if x[inputs + k] > 0:
                    by_x[there + k] += by_x[inputs + k] * factor
