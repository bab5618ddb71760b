"""Small data sets for tests, simulated without the package."""

import numpy as np
import pandas as pd


def eight():
    """Eight animals whose constant CJS model has -2lnL 27.43045."""
    ch = ["1101", "1010", "0110", "1100", "1111", "0101", "1000", "0011"]
    return pd.DataFrame({"ch": ch, "sex": ["M", "F"] * 4})


def walk(animals=400, occasions=6, seed=0, phi=0.75, p=0.6, move=None):
    """Histories with `sex` and `weight`. With `move`, states are letters. `p` can vary."""
    rng = np.random.default_rng(seed)
    codes = np.array(["1"] if move is None else list("ABCD"[: len(move)]))
    move = np.ones((1, 1)) if move is None else np.array(move)
    first, state = rng.integers(occasions - 1, size=animals), rng.integers(len(move), size=animals)
    alive, columns = np.ones(animals, bool), []
    for t, chance in enumerate(np.broadcast_to(p, occasions)):
        alive &= (t <= first) | (rng.random(animals) < phi)
        moved = (rng.random((animals, 1)) > move[state].cumsum(axis=1)[:, :-1]).sum(axis=1)
        state = np.where(t > first, moved, state)
        seen = (t == first) | ((t > first) & alive & (rng.random(animals) < chance))
        columns.append(np.where(seen, codes[state], "0"))
    return pd.DataFrame(
        {
            "ch": ["".join(row) for row in zip(*columns, strict=True)],
            "sex": rng.choice(["F", "M"], animals),
            "weight": rng.normal(10, 2, animals).round(1),
        }
    )


THREE_STATES = [[0.6, 0.3, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]]
