"""One code for each animal and occasion, from sightings that may repeat or disagree."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymarked._arguments import one_of
from pymarked._messages import count, listing, warn
from pymarked.errors import ArgumentError, DataError, DataWarning
from pymarked.io.cells import MISSING


class Cells(NamedTuple):
    rows: np.ndarray  # of the sightings, in the order of time
    place: np.ndarray  # by those rows: animal * occasions + occasion
    ids: pd.Index
    occasions: list[str]

    def describe(self, place: int) -> str:
        animal, occasion = divmod(place, len(self.occasions))
        return f"animal {self.ids[animal]}, occasion {self.occasions[occasion]}"


def labels_of(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each row's value among the distinct ones, or -1. Stray spaces make no new value."""
    which, found = pd.factorize(column)
    if found.dtype.kind != "O" or isinstance(found.dtype, pd.CategoricalDtype):
        return which, found
    if pd.api.types.infer_dtype(found) == "string":
        clean = found.str.strip()
    else:
        clean = pd.Index([x.strip() if isinstance(x, str) else x for x in found], dtype=object)
    # "NA" can be a real ring or site, and pandas has made the others missing already.
    blank = clean.isin(MISSING - {"NA"})
    if not blank.any() and clean.equals(found):
        return which, found
    merged, found = pd.factorize(clean.where(~blank))
    return np.append(merged, -1)[which], found


def codes_of_cells(
    columns: list[pd.Series], cells: Cells, conflict: str | Sequence[str], unknown: str
) -> tuple[np.ndarray, list[str]]:
    """By animal and occasion, a position among the codes, of which the first is "0"."""
    if isinstance(conflict, str):
        one_of(conflict, ["error", "first", "last", "most", "unknown"], "conflict")
    number = np.zeros(len(cells.ids) * len(cells.occasions), np.int32)
    number[cells.place] = 1
    seen, codes = np.flatnonzero(number), [""] if columns else ["1"]
    for column in columns:
        state, labels = _resolved(column, cells, conflict, str(unknown))
        which, pairs = pd.factorize((number[seen] - 1) * len(labels) + state[seen] % len(labels))
        number[seen], codes = (
            which + 1,
            [codes[p // len(labels)] + labels[p % len(labels)] for p in pairs],
        )
    if len(set(codes)) < len(codes) or any(c in "0." or "," in c or " " in c for c in codes):
        raise DataError(
            f"The states make the codes {listing(codes)}. Each must differ, hold no comma or "
            "space, "
            "and not be '0' or '.', which mean not seen. Relabel them."
        )
    return number.reshape(len(cells.ids), -1), ["0", *codes]


def _resolved(
    column: pd.Series, cells: Cells, rule: Any, unknown: str
) -> tuple[np.ndarray, list[str]]:
    """Each cell's state, or -1 for the last label, which is `unknown`."""
    which, found = labels_of(column)
    labels = [f"{x:g}" if isinstance(x, float) else str(x) for x in found]
    which = np.array([-1 if label == unknown else k for k, label in enumerate(labels)] + [-1])[
        which
    ]
    known = which[cells.rows] >= 0
    value, place = which[cells.rows][known], cells.place[known]
    state = np.full(len(cells.ids) * len(cells.occasions), -1, np.int32)
    step = 1 if isinstance(rule, str) and rule == "last" else -1
    state[place[::step]] = value[::step]
    if unknown not in labels and (blank := np.unique(cells.place[state[cells.place] < 0])).size:
        warn(
            f"'{column.name}' is missing for {count(len(blank), 'sighting')}, such as "
            f"{cells.describe(blank[0])}. It is written '{unknown}'.",
            DataWarning,
        )
    disputed = place[state[place] != value]
    if not len(disputed) or (isinstance(rule, str) and rule in ("first", "last")):
        return state, [*labels, unknown]
    if isinstance(rule, str) and rule == "error":
        own = [labels[k] for k in pd.unique(value[place == disputed[0]])]
        raise DataError(
            f"{cells.describe(disputed[0])}: '{column.name}' is both {listing(own)} "
            f"({count(len(np.unique(disputed)), 'case')} in all). Pass conflict='first', 'last', "
            "'most', 'unknown', or a list of the states in order of priority."
        )
    if isinstance(rule, str) and rule == "unknown":
        state[disputed] = -1
        return state, [*labels, unknown]
    among = np.isin(place, disputed)
    value, place = value[among], place[among]
    if isinstance(rule, str):
        pair = pd.factorize(place * len(labels) + value)[0]
        priority = -np.bincount(pair)[pair]
    else:
        priority = pd.Index(list(dict.fromkeys(map(str, rule)))).get_indexer(labels)[value]
        if np.any(priority < 0):
            raise ArgumentError(f"conflict must list '{labels[value[priority.argmin()]]}' too.")
    order = np.argsort(priority, kind="stable")[::-1]
    state[place[order]] = value[order]
    return state, [*labels, unknown]


def joined(number: np.ndarray, codes: list[str]) -> list[str]:
    """Histories as text, with commas if any code is long."""
    if max(map(len, codes)) > 1:
        return [",".join(row) for row in np.array(codes, object)[number].tolist()]
    return np.array(codes)[number].view(f"U{number.shape[1]}").ravel().tolist()
