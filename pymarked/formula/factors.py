"""R's `cut`."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from pymarked.errors import FormulaError


def cut(
    values: np.ndarray,
    breaks: Sequence[float],
    include_lowest: bool,
    right: bool = True,
    digits: int = 3,
) -> pd.Categorical:
    """Bin numbers, with R's labels. Values outside the breaks are missing."""
    edges = np.sort(np.asarray(breaks, float))
    if len(edges) < 2 or not np.all(edges[1:] > edges[:-1]):
        raise FormulaError("cut needs two or more breaks, all different.")
    # R adds digits until the edges can be told apart.
    for shown in range(digits, 18):
        texts = [f"{edge + 0.0:.{shown}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    texts = [" Inf" if text == "Inf" else text for text in texts]
    labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(texts)]
    codes = np.searchsorted(edges, values, side="left" if right else "right") - 1
    if include_lowest:
        end = 0 if right else len(labels) - 1
        labels[end] = f"[{labels[end][1:-1]}]"
        codes[values == (edges[0] if right else edges[-1])] = end
    return pd.Categorical.from_codes(np.where(codes < len(labels), codes, -1), labels)
