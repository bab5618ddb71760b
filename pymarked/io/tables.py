"""From rows of cells to histories and covariates."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymarked._messages import suggestion
from pymarked.errors import ArgumentError, DataError
from pymarked.io import cells, headed, headings
from pymarked.io.delimited import Rows
from pymarked.io.header import split_header, squared, standard_name


@dataclass(frozen=True)
class Options:
    """`read_histories`' arguments of the same names."""

    header: bool | Sequence[str] | None = None
    occasions: Sequence[str | int] | None = None
    blank: str | None = None
    decimal: str | None = None
    text: Sequence[str] = ()
    skip: int | None = None


def from_rows(rows: Rows, options: Options, place: str = "line") -> pd.DataFrame:
    rows = {line: row for line, row in rows.items() if line > (options.skip or 0)}
    names, body = split_header(rows, options.header, options.occasions, options.skip is None, place)
    top = max((line for line in rows if line < next(iter(body))), default=min(rows))
    surge = "ch" not in names and any(map(headed.HISTORY.fullmatch, names))
    if surge and not (body := headed.without_notes(body)):
        raise DataError(f"{place} {top}: no rows follow the header. Add the histories.")
    table = pd.DataFrame(
        squared(names, body, place), pd.Index(list(body), name=place), dtype=object
    )
    if surge:
        names, occasions, labels = headed.translated(names, f"{place} {top}")
        chosen = options.occasions or (None if "ch" in names else occasions)
        options = replace(options, occasions=chosen, text=[*options.text, *labels])
    kept = []
    for k, name in enumerate(names):
        # Spreadsheets leave empty columns, and R and pandas write their row numbers first.
        if not name and (not table[k].any() or (k == 0 and table[k].str.isdecimal().all())):
            continue
        if not name or name in names[:k]:
            raise DataError(f"{place} {top}: column {k + 1} needs a name of its own. Add one.")
        kept.append(k)
    table = table[kept].set_axis([names[k] for k in kept], axis=1)
    ch, used = history_column(table, options, names)
    text = text_columns(table, options.text)
    others = {
        name: cells.labels(table[name])
        if name in text
        else cells.values(name, table[name], options.decimal)
        for name in table
        if name not in used
    }
    found = pd.DataFrame({"ch": ch, **others})
    return (headed.with_frequencies(found, table) if surge else found).reset_index(drop=True)


def text_columns(table: pd.DataFrame, given: Sequence[str]) -> list[str]:
    names = [name if name in table else standard_name(name) for name in given]
    for name in names:
        if name not in table:
            raise ArgumentError(f"text names {name!r}. {suggestion(name, table.columns)}")
        if name == "freq":
            raise ArgumentError("text cannot name 'freq', which counts animals.")
    return names


def history_column(
    table: pd.DataFrame, options: Options, columns: list[str]
) -> tuple[pd.Series, list[str]]:
    """The histories in a table of text, and where they came from. `columns` are the file's."""
    if "ch" in table and options.occasions is None:
        return cells.histories(table["ch"]), ["ch"]
    if "ch" in table:
        raise ArgumentError("The table has a column 'ch', so leave occasions out.")
    given = options.occasions
    names = headings.find_occasions(table) if given is None else _named(columns, given)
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
    # V1, V2 and so on are places in the file, not times.
    if not all(name == f"V{columns.index(name) + 1}" for name in names):
        headings.warn_of_times(names)
    written = np.where(empty, str(options.blank), codes.to_numpy(object))
    separator = "," * (max(map(len, pd.unique(written.ravel()))) > 1)
    return pd.Series([separator.join(row) for row in written.tolist()], table.index), names


def _named(columns: list[str], given: Sequence[str | int]) -> list[str]:
    """Whole numbers are headings if all of them are, and otherwise positions."""
    headed_so = all(str(item) in columns for item in given if isinstance(item, int))
    names = []
    for item in given:
        if isinstance(item, int) and not headed_so and 0 <= item < len(columns):
            if not columns[item]:
                raise ArgumentError(
                    f"occasions has position {item}, a column with no heading. Positions count "
                    "every column of the file, from 0."
                )
            item = columns[item]
        elif isinstance(item, int) and not headed_so and str(item) in columns:
            continue
        if not str(item) or str(item) not in columns:
            raise ArgumentError(
                f"occasions names {item!r}. {suggestion(item, filter(None, columns))}"
            )
        names.append(str(item))
    if len(set(names)) < max(len(given), 2):
        raise ArgumentError(
            "occasions must name two or more different columns, with whole numbers all as headings "
            "or all as positions from 0."
        )
    return names
