"""From rows of cells to histories: finding the header, and the columns that are occasions."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymarked._messages import count, listing, suggestion
from pymarked.errors import ArgumentError, DataError
from pymarked.io import cells
from pymarked.io.delimited import Rows

_STANDARD = ("ch", "freq", "id")
_CODE = re.compile(r"[^\s,.]{1,4}|\.")
_NUMBERED = re.compile(r"(\D*)(\d[\d\-/.:_ ]*)(\D*)")


@dataclass(frozen=True)
class Options:
    """`read_histories`' arguments of the same names."""

    header: bool | Sequence[str] | None = None
    occasions: Sequence[str | int] | None = None
    blank: str | None = None
    decimal: str | None = None


def from_rows(rows: Rows, options: Options, place: str = "line") -> pd.DataFrame:
    names, body = _header(rows, options, place)
    table = pd.DataFrame(list(body.values()), pd.Index(list(body), name=place), dtype=object)
    kept = []
    for k, name in enumerate(names):
        # Spreadsheets leave empty columns, and R and pandas write their row numbers first.
        if not name and (not table[k].any() or (k == 0 and table[k].str.isdecimal().all())):
            continue
        if not name or name in names[:k]:
            raise DataError(
                f"{place} {min(rows)}: column {k + 1} needs a name of its own. Add one."
            )
        kept.append(k)
    table = table[kept].set_axis([names[k] for k in kept], axis=1)
    if options.occasions is not None and "ch" not in table:
        wanted = [
            f"V{c + 1}" if isinstance(c, int) and names[0] == "V1" else c for c in options.occasions
        ]
        options = Options(options.header, wanted, options.blank, options.decimal)
    ch, used = history_column(table, options)
    others = {n: cells.values(n, table[n], options.decimal) for n in table if n not in used}
    return pd.DataFrame({"ch": ch, **others}).reset_index(drop=True)


def standard_name(name: Any) -> str:
    text = str(name).strip()
    return text.lower() if text.lower() in _STANDARD else text


def _header(rows: Rows, options: Options, place: str) -> tuple[list[str], Rows]:
    lines = list(rows)
    if not lines:
        raise DataError(f"{place} 1: the file is empty. It needs a row for each history.")
    filled = [sum(map(bool, rows[line])) for line in lines[:200]]
    named = [k for k, line in enumerate(lines[:200]) if "ch" in map(str.lower, rows[line])]
    # A title has fewer cells than the table below it.
    usual = int(np.median(filled[len(filled) // 2 :]))
    top = named[0] if named else next(k for k, n in enumerate(filled) if 2 * n > usual)
    for line in lines[:top]:
        if re.fullmatch("[01]{3,}", rows[line][0]):
            raise DataError(
                f"{place} {line}: this looks like data, above the table. Move or delete it."
            )
    first, given = rows[lines[top]], options.header
    if given is None:
        given = bool(named) or _is_header(
            first, [rows[line] for line in lines[top + 1 : top + 2000]], f"{place} {lines[top]}"
        )
    body = {line: rows[line] for line in lines[top + (given is True) :]}
    if not body:
        raise DataError(f"{place} {lines[top]}: no rows follow the header. Add the histories.")
    if given is False:
        width = max(max(k for k, cell in enumerate(row) if cell) for row in body.values()) + 1
        names = [f"V{k + 1}" for k in range(width)] if width > 1 else ["ch"]
    else:
        names = [standard_name(name) for name in (first if given is True else given)]
    for line, row in body.items():
        if (len(row) < len(names) and any(names[len(row) :])) or any(row[len(names) :]):
            raise DataError(
                f"{place} {line}: {count(len(row), 'field')}, but the header has {len(names)}. "
                "Give every row each column, and quote histories that hold the delimiter."
            )
        if given is True and row == first:
            raise DataError(f"{place} {line}: the header is repeated. Delete this line.")
        if len(row) != len(names):
            body[line] = (row + [""] * len(names))[: len(names)]
    return names, body


def _is_header(first: list[str], others: list[list[str]], where: str) -> bool:
    names, codes = [cell for cell in first if cell], {cell for row in others for cell in row}
    if "0" in names or len(set(names)) < len(names):
        return False
    if (
        len(names[0]) > 1
        and "0" in names[0]
        and all(len(row[0]) == len(first[0]) for row in others)
    ):
        return not set(names[0]) <= set("".join(row[0] for row in others)) | set("01")
    if names[0].isdigit() and set(names[0]) <= set("01") and len(names[0]) > 1:
        return False
    if len(names) > 1 and set(names) <= codes:
        raise DataError(
            f"{where}: {listing(names)} could be a header or a history. Pass header=True or False."
        )
    return True


def history_column(table: pd.DataFrame, options: Options) -> tuple[pd.Series, list[str]]:
    """The histories in a table of text, and the columns that they came from."""
    if "ch" in table and options.occasions is None:
        return cells.histories(table["ch"]), ["ch"]
    if "ch" in table:
        raise ArgumentError("The table has a column 'ch', so leave occasions out.")
    names = _occasions(table) if options.occasions is None else _named(table, options.occasions)
    codes = table[names].replace(r"^(\d+)\.0$", r"\1", regex=True)
    codes = codes.replace(
        {
            c: unicodedata.normalize("NFKC", c)
            for c in pd.unique(codes.to_numpy().ravel())
            if not c.isascii()
        }
    )
    others = table.drop(columns=names)
    summaries = [c for c in pd.unique(others.to_numpy().ravel()) if cells.SUMMARY.fullmatch(c)]
    ruled = codes.isin(["-", "--", "---"]).all(axis=1) & others.isin(["", "-"]).all(axis=1)
    if (wrong := others.isin(summaries).any(axis=1) | (ruled & bool(others.size))).any():
        raise DataError(
            f"{table.index.name} {table.index[wrong][0]}: this is a row of totals or units, not an "
            "animal. Delete it."
        )
    if (empty := codes.isin(cells.MISSING).to_numpy()).any() and options.blank is None:
        row, column = np.argwhere(empty)[0]
        raise DataError(
            f"{table.index.name} {table.index[row]}: {names[column]} is empty. Pass blank='0' if "
            "that means not seen, or blank='.' if nobody looked."
        )
    written = np.where(empty, str(options.blank), codes.to_numpy(object))
    separator = "," * (max(map(len, pd.unique(written.ravel()))) > 1)
    return pd.Series([separator.join(row) for row in written.tolist()], table.index), names


def _named(table: pd.DataFrame, given: Sequence[str | int]) -> list[str]:
    names = []
    for item in given:
        if str(item) not in table and isinstance(item, int) and 0 <= item < table.shape[1]:
            item = table.columns[item]
        if str(item) not in table:
            raise ArgumentError(f"occasions names {item!r}. {suggestion(item, table.columns)}")
        names.append(str(item))
    if len(set(names)) < max(len(names), 2):
        raise ArgumentError("occasions must name two or more different columns.")
    return names


def _occasions(table: pd.DataFrame) -> list[str]:
    """The one run of columns that are named alike but for a number, and that hold codes."""
    families: dict[tuple[str, str], list[str]] = {}
    for name in table:
        if match := _NUMBERED.fullmatch(name):
            families.setdefault((match[1], match[3]), []).append(name)
    found = []
    for names in families.values():
        own = [set(table[name].unique()) for name in names]
        codes = {re.sub(r"\.0$", "", code) or "." for code in set().union(*own)}
        blanks = "0" in codes or any(cells.MISSING & column for column in own)
        if len(names) > 1 and blanks and len(codes) < 100 and all(map(_CODE.fullmatch, codes)):
            # With no header, a last column of frequencies or a first of ids looks like any other.
            unnamed = names[0] == "V1" and names == list(table.columns)
            odd = unnamed and (
                not own[-1] & {"0", ".", ""}
                or any(own[k] - set().union(*own[1:-1], "01") for k in (0, -1))
            )
            found += [names] * (not odd)
    if len(found) != 1:
        raise DataError(
            f"{table.index.name} {table.index[0]}: there is no column 'ch', and it is not clear "
            f"which of {listing(table.columns, most=20)} are occasions. Name the column of "
            "histories 'ch', or pass occasions=[...] with the columns of codes, or header=[...] "
            "with names."
        )
    numbers = [re.findall(r"\d+", name) for name in found[0]]
    if all(len(n) == 1 for n in numbers) and (order := [float(n[0]) for n in numbers]) != sorted(
        order
    ):
        raise DataError(
            f"the columns {listing(found[0])} are out of order. Pass occasions=[...] in the order "
            "of time."
        )
    return found[0]
