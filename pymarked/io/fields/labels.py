"""The distinct ids, states or covariate values of a column, however each was typed."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymarked.errors import DataError
from pymarked.io.fields import arrow
from pymarked.io.fields.text import MISSING_LABEL

_SURVIVAL = re.compile(
    r"alive|(?<![a-z])(liv(e|ing)|viv[aoe]|leb(t|end)|activ|cens|not.?dead)|surv(?!ey)"
)


class Labelled(NamedTuple):
    which: np.ndarray  # by row: a position among the labels, or -1 if it is missing
    labels: pd.Index


def spelt(value: Any) -> str:
    """A value as text, and a number with all its digits and no ".0"."""
    if isinstance(value, float | np.floating):
        return np.format_float_positional(value + 0, trim="-")
    return str(value)


def labels_of(column: pd.Series) -> Labelled:
    """Each row's value among the distinct ones, or -1. 101, 101.0 and " 101" are one value."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Labelled(*pd.factorize(tidy_categories(column)))
    which, found = arrow.factorized(column) or pd.factorize(column)
    if found.dtype.kind not in "OU":
        return Labelled(which, found)
    if pd.api.types.infer_dtype(found) == "string":
        clean = keys = found.str.strip()
        if clean.str.endswith(".0").any():
            keys = pd.Index(list(map(_key, clean)), dtype=object)
    else:
        clean = pd.Index([x.strip() if isinstance(x, str) else x for x in found], dtype=object)
        keys = pd.Index(list(map(_key, clean)), dtype=object, tupleize_cols=False)
    blank = clean.isin(MISSING_LABEL | {"."})
    if not blank.any() and clean.equals(found) and (keys is clean or keys.is_unique):
        return Labelled(which, found)
    merged, distinct = pd.factorize(keys.where(~blank))
    if keys is not clean:
        # Each is shown as a number if it ever is one, or else as it first appears.
        order = np.argsort([isinstance(x, str) for x in clean], kind="stable")
        order = order[~blank[order]]
        distinct = clean[order[np.unique(merged[order], return_index=True)[1]]]
    return Labelled(np.append(merged, -1)[which], distinct)


def _key(value: Any) -> Any:
    if isinstance(value, str):
        return value[:-2] if re.fullmatch(r"-?[0-9]+\.0", value) else value
    return spelt(value) if pd.api.types.is_number(value) else value


def tidy_categories(column: pd.Series) -> pd.Series:
    """Without blank or repeated categories, and with the rest in their order."""
    merged, levels = labels_of(pd.Series(column.cat.categories))
    if levels.equals(column.cat.categories):
        return column
    codes = np.append(merged, -1)[column.cat.codes.to_numpy()]
    return pd.Series(pd.Categorical.from_codes(codes, levels, column.cat.ordered), name=column.name)


def plain(label: Any) -> str:
    """A label in lower case, with 1 and 0 for True and False."""
    text = spelt(label).strip().lower()
    return {"true": "1", "false": "0", "1.0": "1", "0.0": "0"}.get(text, text)


def refuse_inverted(column: pd.Series, advice: str) -> None:
    """True and 1 usually mean a death, but not under a heading such as "alive"."""
    heading = re.sub("(?<=[a-z])(?=[A-Z])", " ", str(column.name)).lower()
    flags = {"1", "0", "yes", "no", "y", "n"}
    if _SURVIVAL.search(heading) and flags & set(map(plain, column.dropna().unique())):
        raise DataError(
            f"True or 1 would be a death, but the column is headed '{column.name}'. {advice}"
        )
