"""Telling a table's title, header and rows apart."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from pymarked._messages import count, listing
from pymarked.errors import DataError
from pymarked.io.cells import MISSING
from pymarked.io.delimited import Rows
from pymarked.io.headed import HISTORY
from pymarked.io.likeness import CODE, Column, beside, shape

_STANDARD = ("ch", "freq", "id")
_NOT_SEEN = MISSING | {"0", "."}


def standard_name(name: Any) -> str:
    text = str(name).strip()
    return text.lower() if text.lower() in _STANDARD else text


def split_header(
    rows: Rows,
    given: bool | Sequence[str] | None,
    occasions: Sequence[str | int] | None,
    titled: bool,
    place: str,
) -> tuple[list[str], Rows]:
    """The names of the columns, and the rows of data. There may be a title only if `titled`."""
    lines = list(rows)
    if not lines:
        raise DataError(f"{place} 1: the file is empty. It needs a row for each history.")
    sample = [rows[line] for line in lines[:2000]]
    named = _naming_histories(sample[:200]) if given is None or given is True else None
    top = 0 if not titled else _first_full(sample[:200]) if named is None else named
    first = sample[top]
    if given is None:
        given = top == named or _is_header(
            first, sample[top + 1 :], occasions or (), f"{place} {lines[top]}"
        )
    for k in range(top):
        where = f"{place} {lines[k]}"
        if given is True:
            _check_title(sample[k], first, sample[top + 1 : top + 200], where, lines[top])
        elif _is_data(sample[k], sample[top : top + 200], where, lines[k]):
            top = k
            break
    body = {line: rows[line] for line in lines[top + (given is True) :]}
    if not body:
        raise DataError(f"{place} {lines[top]}: no rows follow the header. Add the histories.")
    if given is False:
        width = max(max(k for k, cell in enumerate(row) if cell) for row in body.values()) + 1
        asked = [k + 1 for k in occasions or () if isinstance(k, int) and k < len(first)]
        width = max([width, *asked])
        names = [f"V{k + 1}" for k in range(width)] if width > 1 else ["ch"]
    else:
        names = [standard_name(name) for name in (first if given is True else given)]
    return names, body


def squared(names: list[str], body: Rows, place: str) -> list[list[str]]:
    """The rows, each with a cell for every name."""
    found = []
    for line, row in body.items():
        if (len(row) < len(names) and any(names[len(row) :])) or any(row[len(names) :]):
            raise DataError(
                f"{place} {line}: {count(len(row), 'field')}, but the header has {len(names)}. "
                "Give every row each column, and quote histories that hold the delimiter."
            )
        found.append(row if len(row) == len(names) else (row + [""] * len(names))[: len(names)])
        if found[-1][-1].lower() == names[-1].lower() and names == [*map(standard_name, found[-1])]:
            raise DataError(f"{place} {line}: the header is repeated. Delete this line.")
    return found


def _first_full(sample: list[list[str]]) -> int:
    """A title has fewer cells than the table below it."""
    filled = [sum(map(bool, row)) for row in sample]
    usual = int(np.median(filled[len(filled) // 2 :]))
    return next(k for k, n in enumerate(filled) if 2 * n > usual)


def _heads_histories(cell: str) -> bool:
    return cell.lower() == "ch" or bool(HISTORY.fullmatch(cell))


def _naming_histories(sample: list[list[str]]) -> int | None:
    """The row that heads a column ``ch``, and is not an animal with the initials CH."""
    for k, row in enumerate(sample):
        if not (places := [j for j, cell in enumerate(row) if _heads_histories(cell)]):
            continue
        # A heading stands once in its column, but a country's code may fill it.
        place = slice(places[0], places[0] + 1)
        if any(other[place] == row[place] and other != row for other in sample):
            continue
        others = [other for other in sample if not any(map(_heads_histories, other))]
        pairs = [(c, own) for c, own in beside(row, others) if c and not _heads_histories(c)]
        alike = sum(own.claims(cell) for cell, own in pairs)
        if not others or alike < max(sum(not own.fits(cell) for cell, own in pairs), 1):
            return k
    return None


def _check_title(
    row: list[str], header: list[str], below: list[list[str]], where: str, top: int
) -> None:
    pairs = beside(row, below)
    history = any(
        name.lower() == "ch" and own.spells(cell)
        for name, (cell, own) in zip(header, pairs, strict=False)
    )
    full = len(row) > 1 and all(own.fits(c) if c else "" in own.values for c, own in pairs)
    if history or re.fullmatch("[01]{3,}", row[0]) or (full and any(o.claims(c) for c, o in pairs)):
        raise DataError(
            f"{where}: this looks like data, above the table. Move it, or pass skip={top - 1} to "
            "leave out all that is above the header, or header=False if there is none."
        )


def _is_data(row: list[str], below: list[list[str]], where: str, line: int) -> bool:
    """For a row with few cells, at the top of a table with no header."""
    pairs = beside(row, below)
    codes = {cell for _, own in pairs for cell in own.values if len(cell) < 3}
    filled = [(cell, own) for cell, own in pairs if cell]
    fitting = [own.fits(cell) or cell in codes for cell, own in filled]
    if all(fitting) and any(own.claims(c) or own.spells(c) or len(c) == 1 for c, own in filled):
        return True
    history = re.fullmatch("[01]{3,}", row[0])
    if not history and (not any(fitting) or len(row) < min(map(len, below))):
        return False
    raise DataError(
        f"{where}: {listing([cell for cell, _ in filled])} could be a title or an animal. Pass "
        f"skip={line} if it is a title, or skip={line - 1} if the table starts here."
    )


def _is_header(
    first: list[str], others: list[list[str]], occasions: Sequence[str | int], where: str
) -> bool:
    names = [cell for cell in first if cell]
    if occasions and all(isinstance(name, str) and name in names for name in occasions):
        return True
    if "0" in names or len(set(names)) < len(names):
        return False
    found = _by_codes(first, others, occasions)
    if found and len(names[0]) > 1:
        if "0" in names[0] and all(len(row[0]) == len(first[0]) for row in others):
            return not set(names[0]) <= set("".join(row[0] for row in others)) | set("01")
        if set(names[0]) <= set("01"):
            return False
    if found is None or (
        found and len(names) > 1 and set(names) <= {cell for row in others for cell in row}
    ):
        raise DataError(
            f"{where}: {listing(names)} could be a header or a history. Pass header=True or False."
        )
    return found


def _by_codes(
    first: list[str], others: list[list[str]], occasions: Sequence[str | int]
) -> bool | None:
    """Whether what stands above the columns of codes makes a header, or None if it is unclear."""
    pairs = beside(first, others)
    coded, codes = _columns_of_codes([own for _, own in pairs], occasions)
    tops = [pairs[k][0] for k in coded]
    rest = [pair for k, pair in enumerate(pairs) if k not in coded and pair[0]]
    if not others or not coded or any(cell.lower() in ("id", "freq") for cell, _ in rest):
        return True
    fitting = all(own.fits(cell) for cell, own in rest)
    labelled = fitting and any(own.claims(cell) for cell, own in rest)
    # A state may occur in the first row alone.
    states = codes - _NOT_SEEN if codes - _NOT_SEEN - {"1"} or labelled else set()
    kinds = {(shape(state), len(state)) for state in states}
    new = [cell for cell in tops if cell not in codes | _NOT_SEEN]
    unlike = [cell for cell in new if (shape(cell), len(cell)) not in kinds]
    if 2 * len(unlike) >= len(tops):
        return None if labelled and all(len(cell) == 1 for cell in unlike) else True
    if all(tops) and all((len(a), a) < (len(b), b) for a, b in pairwise(tops)):
        # Occasions are often headed 1, 2, 3 or A, B, C.
        return None if labelled or (fitting and len(new) <= 1) else True
    return False if not unlike and (labelled or (not all(tops) and not new)) else None


def _columns_of_codes(
    columns: list[Column], occasions: Sequence[str | int]
) -> tuple[list[int], set[str]]:
    """Where the occasions seem to be, and their codes."""
    coded = [k for k in occasions if isinstance(k, int) and 0 <= k < len(columns)]
    if not coded or len(coded) < len(occasions):
        short = [
            k
            for k, own in enumerate(columns)
            if any(own.values) and all(map(CODE.fullmatch, own.values - MISSING))
        ]
        seen = {"1"}.union(*(columns[k].values for k in short if columns[k].values & _NOT_SEEN))
        coded = [k for k in short if columns[k].values <= seen]
    return coded, {"1"}.union(*(columns[k].values for k in coded))
