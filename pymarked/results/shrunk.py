"""Telling estimates that a model has already pulled together, which their numbers do not show.

A table of them names in its `attrs` the columns along which they are shrunk. That lasts through
choosing rows, rounding and new columns, but pandas drops it in a merge or an array. So the latest
such estimates are also remembered, and are known again by their exact values.
"""

from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymarked.results.estimates.reals import RealRows

_MARK = "shrunk_along"
_MOST_ROWS = 10_000
# For each of the latest tables, those columns, indexed by the estimate.
_latest: deque[pd.DataFrame] = deque(maxlen=100)


def shrunk_along(rows: RealRows) -> list[str]:
    """The columns by which these rows have predicted random effects, or lie on a smooth."""
    predicted = [e for e, _ in rows.effects if not rows.averaged and np.any(e.level >= 0)]
    names = [name for effect in predicted for name in effect.term.groups]
    smooths = rows.design.recipe.smooths if rows.design.recipe else ()
    names += [name for smooth in smooths for name in smooth.reads]
    return [name for name in names if name in rows.table and rows.table[name].nunique() > 1]


def marked(table: pd.DataFrame, along: Iterable[str]) -> pd.DataFrame:
    """A table of estimates, or their covariance, with the record that they are shrunk."""
    is_covariance = "estimate" not in table
    if names := [name for name in dict.fromkeys(along) if is_covariance or name in table]:
        table.attrs[_MARK] = names
        if not is_covariance and len(table) <= _MOST_ROWS:
            _latest.append(table[names].set_axis(table["estimate"].to_numpy(copy=True)))
    return table


def shrunk_among(table: pd.DataFrame, *sources: Any) -> list[str]:
    """The columns along which a user's estimates are shrunk. `sources` may bear the mark.

    A column that is the same in all the chosen rows does not count.
    """
    values = table["estimate"].to_numpy(float)
    for labels in reversed(list(_latest)):
        if np.isin(values, labels.index).all():
            chosen = labels[labels.index.isin(values)]
            return [name for name in chosen if chosen[name].value_counts().max() < len(values)]
    names = [name for source in sources for name in getattr(source, "attrs", {}).get(_MARK, ())]
    return [name for name in dict.fromkeys(names) if name not in table or table[name].nunique() > 1]
