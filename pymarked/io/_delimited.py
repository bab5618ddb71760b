"""Delimited text with a `ch` column to a frame."""

import codecs
import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from pymarked._messages import count
from pymarked.errors import DataError

_DELIMITERS = ",;\t|"
_MISSING = frozenset({"", "NA", "N/A", "#N/A", "NaN", "nan", "NULL"})
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
_NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|[Ii]nf)")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_NUMBER_LIKE = re.compile(r"\W*[0-9][0-9\s.,'\u2019]*\W*")

# A column's cells by line number, so that an error can point into the file.
_Cells = dict[int, str]


def read_delimited(path: Path) -> pd.DataFrame:
    """Read a table, keeping `ch` as text and skipping leading ``#`` lines and empty rows."""
    try:
        lines = io.StringIO(_decode(path.read_bytes()), newline=None).readlines()
        delimiter, rows = _split(lines)
        columns = _columns(rows)
        return pd.DataFrame(
            {
                name: _histories(cells) if name == "ch" else _values(name, cells, delimiter)
                for name, cells in columns.items()
            }
        )
    except DataError as error:
        raise DataError(f"{path}, {error}") from None


def _decode(content: bytes) -> str:
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    else:
        if "\0" not in text:
            return text
        line = text.count("\n", 0, text.index("\0")) + 1
    raise DataError(f"line {line}: this is not UTF-8 text. Save the file as 'CSV UTF-8'.")


def _split(lines: list[str]) -> tuple[str, dict[int, list[str]]]:
    """Find the delimiter, and split the header and the rows, keyed by line number."""
    preamble = re.compile(r'"?#|sep=.$|[\s,;|"]*$')
    start = next((i for i, line in enumerate(lines) if not preamble.match(line)), None)
    if start is None:
        raise DataError("line 1: the file is empty. It needs a header and a row for each history.")
    # Only the header shows the delimiter: the histories themselves may hold commas.
    for delimiter in _DELIMITERS:
        if "ch" in [name.strip().strip('"').lower() for name in lines[start].split(delimiter)]:
            break
    else:
        raise DataError(
            f"line {start + 1}: the header {lines[start].strip()[:60]!r} has no column 'ch'. "
            "Give that name to the capture histories, and start any title lines with '#'."
        )
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = {}
    line = start + 1
    try:
        for fields in reader:
            if any(row := [field.replace("\xa0", " ").strip() for field in fields]):
                rows[line] = row
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"line {line}: {error}. Check the quotation marks.") from None
    return delimiter, rows


def _columns(rows: dict[int, list[str]]) -> dict[str, _Cells]:
    (top, header), *body = rows.items()
    if not body:
        raise DataError(f"line {top}: no rows follow the header. Add a row for each history.")
    for line, row in body:
        if len(row) != len(header):
            raise DataError(
                f"line {line}: {count(len(row), 'field')}, but the header has {len(header)}. "
                "Give every row each column, and quote histories that hold the delimiter."
            )
        if row == header:
            raise DataError(f"line {line}: the header is repeated. Delete this line.")
    columns: dict[str, _Cells] = {}
    for position, name in enumerate(header):
        cells = {line: row[position] for line, row in body}
        if name.lower() == "ch":
            name = "ch"
        elif not name:
            # Spreadsheets leave empty columns, and R and pandas write their row numbers first.
            row_numbers = position == 0 and all(cell.isdecimal() for cell in cells.values())
            if row_numbers or not any(cells.values()):
                continue
        if not name or name in columns:
            raise DataError(f"line {top}: column {position + 1} needs a name of its own. Add one.")
        columns[name] = cells
    return columns


def _histories(cells: _Cells) -> pd.Series:
    longest = max((len(cell) for cell in cells.values() if cell.isdecimal()), default=0)
    for line, cell in cells.items():
        if not cell:
            raise DataError(f"line {line}: ch is empty. Fill in the history or delete the row.")
        if cell.lower().rstrip(":") in ("total", "totals", "grand total", "sum"):
            raise DataError(f"line {line}: '{cell}' is a summary, not a history. Delete the row.")
        shortened = cell.isdecimal() and len(cell) < longest
        if shortened or re.fullmatch(r"[0-9][.,][0-9]+[eE]\+[0-9]+", cell):
            raise DataError(
                f"line {line}: the history '{cell}' has lost digits, as happens when a spreadsheet "
                "takes it for a number. Export the original again with ch formatted as text."
            )
    return pd.Series(list(cells.values()))


def _values(name: str, cells: _Cells, delimiter: str) -> pd.Series:
    """Read a column as integers, floats or text; refuse numbers that have two readings."""
    present = {line: cell for line, cell in cells.items() if cell not in _MISSING}
    numbers = {line: cell.replace("\u2212", "-") for line, cell in present.items()}
    doubtful = []
    if delimiter == ";":
        # Semicolons come from locales with a decimal comma, where 1.234 may be a thousand and more.
        marked = [line for line, cell in numbers.items() if "." in cell or "," in cell]
        commas = any("," in cell for cell in numbers.values())
        if all(_GROUPED.fullmatch(numbers[line]) for line in marked):
            doubtful = marked
        elif commas:
            doubtful = [line for line in marked if "." in numbers[line]]
        numbers = {line: cell.replace(",", ".") for line, cell in numbers.items()}
    doubtful += [line for line, cell in numbers.items() if not _NUMBER.fullmatch(cell)]
    if not doubtful:
        if len(present) == len(cells) and all(map(_INTEGER.fullmatch, numbers.values())):
            return pd.Series([int(cell) for cell in numbers.values()], dtype=np.int64)
        return pd.Series([float(numbers.get(line, "nan")) for line in cells], dtype=np.float64)
    # Read as text, a covariate with one mistyped number would silently become a factor.
    numeric = sum(bool(_NUMBER_LIKE.fullmatch(cell)) for cell in present.values())
    if 2 * numeric > len(present):
        line = min(doubtful)
        raise DataError(
            f"line {line}: {name} is '{cells[line]}', which is not clearly a number. Write numbers "
            "like 1234.5 in a comma-separated file, and leave missing ones empty."
        )
    return pd.Series([present.get(line, np.nan) for line in cells])
