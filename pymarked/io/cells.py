"""Columns of text as histories, numbers or labels."""

import datetime
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from pymarked._messages import count, warn
from pymarked.errors import DataError, DataWarning

MISSING = frozenset({"", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "n/a"})
SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
NUMBER = re.compile(r"[+-]?(([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?|[Ii]nf)")
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_NUMBER_LIKE = re.compile(r"[^\w\s.,#]{0,3} ?[0-9][0-9\s.,'\u2019]*[^\w\s.,]{0,3}")
_SPREADSHEET_DIGITS = 15
_RING = re.compile(r"0[0-9]{2,}|[0-9]+[eE][0-9]+")
_DITTOS = frozenset({'"', "''", "\u201d", "\u201e", "\u3003"})


def as_text(value: Any) -> str:
    """A value from a workbook or from R, as a text file would hold it."""
    if pd.isna(value):
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        # Past 15 digits a number has lost some, and this form is refused as a history.
        return f"{value:.14e}" if abs(value) >= 1e15 else repr(float(value)).removesuffix(".0")
    return str(value).replace("\xa0", " ").strip()


def _line(cells: pd.Series, value: str) -> str:
    return f"{cells.index.name} {cells.index[np.argmax(cells == value)]}"


def histories(cells: pd.Series) -> pd.Series:
    """`cells` is text, indexed by its place in the file."""
    which, found = pd.factorize(cells.to_numpy(object))
    # An apostrophe, or ="...", is how people keep a spreadsheet from eating the zeros.
    texts = [
        re.sub(r"^'|^=\"(.*)\"$", r"\1", unicodedata.normalize("NFKC", cell)) for cell in found
    ]
    digits = all(text.isascii() and text.isdigit() for text in texts)
    lengths = {len(text) for text in texts}
    stripped = digits and len(lengths) > 1 and not any(t[0] == "0" and t != "0" for t in texts)
    for cell, text in zip(found, texts, strict=True):
        if text in MISSING - {"NA"}:
            raise DataError(f"{_line(cells, cell)}: ch is empty. Fill it in or delete the row.")
        if SUMMARY.fullmatch(text):
            raise DataError(
                f"{_line(cells, cell)}: '{cell}' is no history. Delete the summary row."
            )
        rounded = stripped and len(text) > _SPREADSHEET_DIGITS
        if rounded or re.fullmatch(r"[0-9]([.,][0-9]+)?[eE]\+[0-9]+", text):
            raise DataError(
                f"{_line(cells, cell)}: the history '{cell}' has lost digits, as happens when a "
                "spreadsheet takes it for a number. Export the original with ch formatted as text."
            )
        if digits and not stripped and len(text) != len(texts[0]):
            raise DataError(
                f"{_line(cells, cell)}: the history '{cell}' has {count(len(text), 'occasion')}, "
                f"but the first has {len(texts[0])}. Give every history a code for each occasion."
            )
    if stripped:
        warn(
            "ch has lost its leading zeros, so histories were padded to the longest, "
            f"{max(lengths)} occasions. That is wrong if no animal was seen on the first. Save ch "
            "as text.",
            DataWarning,
        )
        texts = [text.zfill(max(lengths)) for text in texts]
    return pd.Series(np.array(texts, object)[which].tolist(), cells.index)


def labels(cells: pd.Series) -> pd.Series:
    """Text as it is written. "NA" can be a real ring or site."""
    missing = MISSING - {"NA"}
    return pd.Series([np.nan if cell in missing else cell for cell in cells.tolist()], cells.index)


def _ring_among(present: list[str], whole: bool) -> str | None:
    """A cell that would not survive as a number, in a column with no sign or decimal mark."""
    if not all(re.fullmatch("[0-9]+([eE][0-9]+)?", cell) for cell in present):
        return None
    digits, known = 18 if whole else _SPREADSHEET_DIGITS, set(present)
    for cell in present:
        if _RING.fullmatch(cell) or len(cell) > digits or (cell[0] == "0" and cell[1:] in known):
            return cell
    return None


def values(name: str, cells: pd.Series, decimal: str | None) -> pd.Series:
    """Integers, floats, logicals or text. With no `decimal`, either mark is read if it is clear."""
    which, found = pd.factorize(cells.to_numpy(object))
    present = [cell for cell in found if cell not in MISSING]
    whole = len(present) == len(found)
    numbers, doubtful = {cell: cell for cell in present}, []
    if decimal != ".":
        # Where a decimal comma is usual, 1.234 may be a thousand and more.
        marked = [cell for cell in present if "." in cell or "," in cell]
        if decimal is None and all(map(_GROUPED.fullmatch, marked)):
            doubtful = marked
        elif decimal or any("," in cell for cell in marked):
            doubtful = [cell for cell in marked if "." in cell]
        numbers = {cell: cell.replace(",", ".") for cell in present}
    doubtful += [cell for cell, number in numbers.items() if not NUMBER.fullmatch(number)]
    if ditto := next((cell for cell in present if cell in _DITTOS), None):
        warn(
            f"{_line(cells, ditto)}: {name} is {ditto}, which was kept as it is. If that is a "
            f"ditto mark, write the value out. If not, pass text=[{name!r}].",
            DataWarning,
        )
    read: list[object]
    if name == "id" and not all(re.fullmatch("0|[1-9][0-9]{0,17}", cell) for cell in found):
        read = [np.nan if cell in MISSING else cell for cell in found]
    elif name != "freq" and (ring := _ring_among(present, whole)):
        warn(
            f"'{name}' was kept as text, because '{ring}' ({_line(cells, ring)}) looks like a "
            f"label. Pass text=[{name!r}] if it is one, or else convert it with pandas.to_numeric.",
            DataWarning,
        )
        read = [np.nan if cell in MISSING else cell for cell in found]
    elif whole and {cell.upper() for cell in found} <= {"TRUE", "FALSE"}:
        read = [cell.upper() == "TRUE" for cell in found]
    elif not doubtful and whole and all(map(_INTEGER.fullmatch, found)):
        read = [int(cell) for cell in found]
    elif not doubtful:
        read = [float(numbers.get(cell, "nan")) for cell in found]
    else:
        # Read as text, a covariate with one mistyped number would silently become a factor.
        numeric = np.array([bool(_NUMBER_LIKE.fullmatch(cell)) for cell in found])[which].sum()
        dates = all(re.fullmatch(r"(\d+\.){2}\d+", cell) for cell in doubtful)
        if name == "freq" or (2 * numeric > (~cells.isin(MISSING)).sum() and not dates):
            first = min(doubtful, key=list(found).index)
            raise DataError(
                f"{_line(cells, first)}: {name} is '{first}', which is not clearly a number. Write "
                "numbers with no separator of thousands, leave missing ones empty, and pass "
                "decimal=',' or decimal='.' to say which mark they use."
                + f" If the column holds labels, pass text=[{name!r}]."
                * (name != "freq")
            )
        read = [np.nan if cell in MISSING else cell for cell in found]
    return pd.Series(read).take(which).set_axis(cells.index)
