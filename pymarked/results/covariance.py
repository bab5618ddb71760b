"""The covariance of real estimates, within and across parameters."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymarked.results.reals import RealRows
from pymarked.results.solution import Solution


def cov_reals(rows: Mapping[str, RealRows], solution: Solution) -> pd.DataFrame:
    roots, labels = [], []
    for name, part in rows.items():
        slopes = part.slopes(solution.beta)
        scale = np.where(part.fixed, 0, part.scale(solution.beta))
        unknown = np.isnan(solution.errors(part.slopes) + part.values(solution.beta)) & ~part.fixed
        root = scale[:, None] * slopes @ solution.basis @ solution.spread
        roots.append(np.column_stack([root, np.where(unknown, np.nan, 0)])[part.shown])
        labels += [
            label for label, shown in zip(part.labels(name), part.shown, strict=True) if shown
        ]
    root = np.vstack(roots)
    return pd.DataFrame(root @ root.T, labels, labels)
