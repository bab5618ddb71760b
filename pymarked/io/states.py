"""One code for each animal and occasion, from sightings that may repeat or disagree."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymarked._arguments import one_of
from pymarked._messages import count, listing, warn
from pymarked.errors import ArgumentError, DataError, DataWarning
from pymarked.io import arrow
from pymarked.io.labels import Labelled, spelt


class Cells(NamedTuple):
    rows: Any  # selects the sightings
    place: np.ndarray  # by those: animal * occasions + occasion
    rank: np.ndarray  # by those: the order of its time
    ids: pd.Index
    occasions: list[str]

    def describe(self, place: int) -> str:
        animal, occasion = divmod(place, len(self.occasions))
        return f"animal {self.ids[animal]}, occasion {self.occasions[occasion]}"


def earliest(
    value: np.ndarray, place: np.ndarray, rank: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each place's first value other than -1, and the rows that disagree, in the order of time."""
    known = slice(None) if value.min(initial=0) >= 0 else value >= 0
    # A narrow table stays in the processor's cache.
    value = value.astype(np.min_scalar_type(-2 - value.max(initial=0)))
    found, disputed = np.full(size, -1, value.dtype), np.zeros(size, bool)
    found[place[known]] = value[known]
    disputed[place[known][found[place[known]] != value[known]]] = True
    # Only these need sorting, and they are usually few.
    rows = np.flatnonzero(disputed[place] & (value >= 0)) if disputed.any() else place[:0]
    rows = rows[np.argsort(rank[rows], kind="stable")]
    found[place[rows[::-1]]] = value[rows[::-1]]
    return found, rows


def codes_of_cells(
    columns: list[tuple[Any, Labelled]], cells: Cells, conflict: str | Sequence[str], unknown: str
) -> tuple[np.ndarray, list[str]]:
    """By animal and occasion, a position among the codes, of which the first is "0"."""
    if isinstance(conflict, str):
        one_of(conflict, ["error", "first", "last", "most", "unknown"], "conflict")
    elif columns and not pd.api.types.is_list_like(conflict):
        raise ArgumentError(f"conflict must be a rule or a list of states, not {conflict!r:.60}.")
    own, codes = np.zeros(len(cells.place), np.int64), [""] if columns else ["1"]
    for name, column in columns:
        state, labels = _resolved(name, column, cells, conflict, spelt(unknown))
        own, pairs = pd.factorize(own * len(labels) + state, size_hint=len(labels))
        codes = [codes[p // len(labels)] + labels[p % len(labels)] for p in pairs]
    number = np.zeros(len(cells.ids) * len(cells.occasions), np.min_scalar_type(len(codes) + 2))
    number[cells.place] = (own + 1).astype(number.dtype)
    if len(set(codes)) < len(codes) or any(c in "0." or "," in c or " " in c for c in codes):
        raise DataError(
            f"The states make the codes {listing(codes)}. Each must differ, hold no comma or "
            "space, and not be '0' or '.', which mean not seen. Relabel them."
        )
    return number.reshape(len(cells.ids), -1), ["0", *codes]


def _resolved(
    name: Any, column: Labelled, cells: Cells, rule: Any, unknown: str
) -> tuple[np.ndarray, list[str]]:
    """For each sighting, its cell's state among the labels, of which the last is `unknown`."""
    which, found = column
    labels = [spelt(x) for x in (found.to_numpy() if found.dtype.kind == "f" else found)]
    value = which[cells.rows]
    if unknown in labels:
        value = np.where(np.isin(value, np.flatnonzero(np.equal(labels, unknown))), -1, value)
    state, rows = earliest(value, cells.place, cells.rank, len(cells.ids) * len(cells.occasions))
    missing = cells.place[value < 0]
    if unknown not in labels and (blank := np.unique(missing[state[missing] < 0])).size:
        warn(
            f"'{name}' is missing for {count(len(blank), 'sighting')}, such as "
            f"{cells.describe(blank[0])}. It is written '{unknown}'.",
            DataWarning,
        )
    if len(rows):
        _settle(state, value[rows], cells.place[rows], rule, labels, name, cells)
    own = state[cells.place].astype(np.int32)
    return np.where(own < 0, len(labels), own), [*labels, unknown]


def _settle(
    state: np.ndarray,
    value: np.ndarray,
    place: np.ndarray,
    rule: Any,
    labels: list[str],
    name: Any,
    cells: Cells,
) -> None:
    """Apply `rule` to the cells whose sightings, given in the order of time, disagree."""
    if isinstance(rule, str) and rule == "error":
        own = [labels[k] for k in pd.unique(value[place == place[0]])]
        raise DataError(
            f"{cells.describe(place[0])}: '{name}' is both {listing(own)} "
            f"({count(len(np.unique(place)), 'case')} in all). Pass conflict='first', 'last', "
            "'most', 'unknown', or a list of the states in order of priority."
        )
    if not isinstance(rule, str):
        priority = pd.Index(list(dict.fromkeys(map(spelt, rule)))).get_indexer(labels)[value]
        if np.any(priority < 0):
            raise ArgumentError(f"conflict must list '{labels[value[priority.argmin()]]}' too.")
    elif rule == "most":
        pair = pd.factorize(place * len(labels) + value)[0]
        priority = -np.bincount(pair)[pair]
    else:
        if rule != "first":
            state[place] = value if rule == "last" else -1
        return
    order = np.argsort(priority, kind="stable")[::-1]
    state[place[order]] = value[order]


def joined(number: np.ndarray, codes: list[str]) -> Any:
    """Histories as text, with commas if any code is long."""
    if max(map(len, codes)) > 1 or len(codes) > 255:
        return [",".join(row) for row in np.array(codes, object)[number].tolist()]
    if (texts := arrow.joined(number, codes)) is not None:
        return texts
    places = np.full((len(number), number.shape[1] + 1), len(codes), np.uint8)
    places[:, :-1] = number
    return places.tobytes().decode("latin-1").translate([*codes, ","]).split(",")[:-1]
