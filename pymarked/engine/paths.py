"""Hidden state paths: the likeliest one, each occasion's posterior, and random ones.

Each function takes `initial` by animal and state, `transition` by animal, interval and two states,
and `within`, the unbroken run of occasions that each history covers.
"""

import numpy as np

from pymarked.engine.arrays import Flags, Floats, Ints


def _starts(within: Flags) -> Flags:
    return within & (within.cumsum(axis=1) == 1)


def scaled(weights: Floats) -> Floats:
    """Rows that sum to 1, or are all 0."""
    total = weights.sum(axis=-1, keepdims=True)
    return weights / np.where(total > 0, total, 1)


def backward(transition: Floats, recorded: Floats, within: Flags) -> Floats:
    """In proportion, the chance of all that is recorded after each occasion, from each state."""
    rest = np.ones(recorded.shape)
    for t in range(recorded.shape[1] - 2, -1, -1):
        ahead = np.einsum("asr,ar->as", transition[:, t], recorded[:, t + 1] * rest[:, t + 1])
        rest[:, t] = np.where(within[:, t + 1, None] & within[:, t, None], scaled(ahead), 1)
    return rest


def given(
    initial: Floats, transition: Floats, recorded: Floats, within: Flags
) -> tuple[Floats, Floats]:
    """The initial and transition probabilities of the chain, given what is recorded."""
    ahead = recorded * backward(transition, recorded, within)
    first = ahead[np.arange(len(ahead)), within.argmax(axis=1)]
    return scaled(initial * first), scaled(transition * ahead[:, 1:, None, :])


def marginals(initial: Floats, transition: Floats, within: Flags) -> Floats:
    """The chance of each state on each occasion; 0 outside the history."""
    chance = _starts(within)[:, :, None] * initial[:, None, :]
    for t in range(1, within.shape[1]):
        chance[:, t] += np.einsum("as,asr->ar", chance[:, t - 1], transition[:, t - 1])
    return chance * within[:, :, None]


def likeliest(initial: Floats, transition: Floats, within: Flags) -> Ints:
    """Viterbi's path; -1 outside the history."""
    (animals, occasions), starts = within.shape, _starts(within)
    came_from = np.zeros((animals, occasions, initial.shape[1]), np.int64)
    with np.errstate(divide="ignore"):
        best = np.log(initial)
        for t in range(1, occasions):
            routes = best[:, :, None] + np.log(transition[:, t - 1])
            came_from[:, t] = routes.argmax(axis=1)
            best = np.where((within[:, t] & ~starts[:, t])[:, None], routes.max(axis=1), best)
    path, state = np.full(within.shape, -1), best.argmax(axis=1)
    for t in range(occasions - 1, -1, -1):
        path[:, t] = np.where(within[:, t], state, -1)
        state = np.where(within[:, t], came_from[np.arange(animals), t, state], state)
    return path


def pick(chances: Floats, rng: np.random.Generator) -> Ints:
    """One draw from each row."""
    edges = chances.cumsum(axis=-1)
    return (rng.random((*edges.shape[:-1], 1)) * edges[..., -1:] < edges).argmax(axis=-1)


def draw(
    initial: Floats, transition: Floats, within: Flags, animal: Ints, rng: np.random.Generator
) -> Ints:
    """A random path for each entry of `animal`; -1 outside the history."""
    path, state = np.full((len(animal), within.shape[1]), -1), pick(initial[animal], rng)
    moves = (within & ~_starts(within))[animal]
    for t in range(within.shape[1]):
        if t:
            state = np.where(moves[:, t], pick(transition[animal, t - 1, state], rng), state)
        path[:, t] = np.where(within[animal, t], state, -1)
    return path
