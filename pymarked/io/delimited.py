"""Delimited text to rows of cells."""

import csv
import re
from collections import Counter

from pymarked.errors import DataError

# Rows by line number, so that an error can point into the file.
Rows = dict[int, list[str]]
_DELIMITERS = "\t;|, "
_PREAMBLE = re.compile(r'"?#|"?sep=."?\s*$|[\s,;|"]*$')


def split_rows(text: str, delimiter: str | None) -> tuple[Rows, str]:
    """The rows that hold anything, after leading ``#`` lines, and their delimiter."""
    lines = text.split("\n")
    start = next((k for k, line in enumerate(lines) if not _PREAMBLE.match(line)), None)
    if start is None:
        raise DataError("line 1: the file is empty. It needs a row for each history.")
    delimiter = delimiter or _find_delimiter(lines[start : start + 200])
    padded = (line.strip() if delimiter == " " else line for line in lines[start:])
    spaces = re.compile(rf'" +(?={re.escape(delimiter)}|$)' if delimiter != " " else "(?!)")
    reader = csv.reader(
        (spaces.sub('"', line) + "\n" for line in padded),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
    )
    rows, line = {}, start + 1
    try:
        for fields in reader:
            if any(row := [field.strip() for field in fields]):
                rows[line] = row
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"line {line}: {error}. Check the quotation marks.") from None
    return rows, delimiter


def _find_delimiter(lines: list[str]) -> str:
    # Where there is a header, only it shows the delimiter: histories themselves may hold commas.
    for line in lines:
        if line.strip().strip('"').lower() == "ch":
            return "\t"
        for delimiter in _DELIMITERS[:-1]:
            if "ch" in [name.strip().strip('"').lower() for name in line.split(delimiter)]:
                return delimiter
    bare = [re.sub('"[^"]*"', "x", line).strip(" ") for line in lines if line.strip()]
    for delimiter in _DELIMITERS:
        if Counter(delimiter in line for line in bare[len(bare) // 2 :]).most_common(1)[0][0]:
            return delimiter
    return "\t"
