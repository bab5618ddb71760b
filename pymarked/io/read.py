"""`read_histories`: capture histories from the files that people have."""

import datetime
import io
import os
import re
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from pymarked import _limits
from pymarked._arguments import explains_keywords, one_of
from pymarked._files import as_path, reading
from pymarked._messages import listing, suggestion
from pymarked.errors import ArgumentError, DataError, PymarkedError
from pymarked.io import mark, tables
from pymarked.io.delimited import split_rows
from pymarked.io.rda import read_r_frames
from pymarked.io.text import decode, warn_of_code_page

_FORMATS = ("inp", "headed", "table", "excel", "r")
_BY_SUFFIX = {".inp": "inp", ".rda": "r", ".rdata": "r", ".rds": "r"}


@explains_keywords
def read_histories(
    path: str | os.PathLike[str],
    *,
    groups: Mapping[str, Sequence[Any]] | None = None,
    covariates: Sequence[str] | None = None,
    occasions: Sequence[str | int] | None = None,
    header: bool | Sequence[str] | None = None,
    blank: str | None = None,
    name: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read capture histories from MARK, E-SURGE, CSV, TSV, Excel or R.

    Most files need only `path`. Where a file has two readings, the error names the argument that
    settles it.

    Parameters
    ----------
    groups : dict, optional
        For an .inp file: each variable's label for every column of frequencies, in order.
    covariates : list of str, optional
        For an .inp file: the names of the columns after the frequencies.
    occasions : list, optional
        For a table with no `ch`: the columns of codes, by name or by position from 0.
    header : bool or list of str, optional
        Whether a table has a header, or the names of its columns if it has none.
    blank : {"0", "."}, optional
        What an empty cell among the occasions stands for.
    name : str, optional
        The sheet of a workbook, or the object in an .rda file.
    format : {"inp", "headed", "table", "excel", "r"}, optional
    encoding, delimiter, decimal : str, optional

    Returns
    -------
    pandas.DataFrame
        `ch` as text, then the other columns. R's factors and MARK's groups are categoricals.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "wrens.inp")
    >>> _ = path.write_text("/* males, females */ 0110 3 0; 1010 1 2;")
    >>> read_histories(path, groups={"sex": ["M", "F"]})
         ch  freq sex
    0  0110     3   M
    1  1010     1   M
    2  1010     2   F
    """
    file = as_path(path)
    choices = {"format": _FORMATS, "blank": "0.", "decimal": ".,", "delimiter": ",;\t| "}
    for what, value in zip(choices, (format, blank, decimal, delimiter), strict=True):
        if value is not None:
            one_of(value, choices[what], what)
    options = tables.Options(header, None if occasions is None else list(occasions), blank, decimal)
    with reading(file) as opened:
        content = opened.read()
    workbook = content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    format = format or ("excel" if workbook else _BY_SUFFIX.get(file.suffix.lower()))
    try:
        text = None if format in ("excel", "r") else decode(content, encoding)
        format = format or _guess(text.content if text else "")
        given = {"groups": groups, "covariates": covariates}
        if format != "inp" and (unused := [k for k, value in given.items() if value is not None]):
            raise ArgumentError(f"{listing(unused)} is for .inp files. Others name their columns.")
        if text is None:
            return (_excel if format == "excel" else _r)(content, name, options)
        if format == "inp":
            table = mark.read_inp(text.content, groups, covariates)
        elif format == "headed":
            table = mark.read_headed(text.content, decimal)
        else:
            rows, delimiter = split_rows(text.content, delimiter)
            table = tables.from_rows(
                rows, replace(options, decimal=decimal or {",": "."}.get(delimiter))
            )
    except DataError as error:
        raise DataError(f"{file}, {error}") from None
    if text.assumed:
        warn_of_code_page(table)
    return table


def _guess(text: str) -> str:
    if mark.is_headed(text):
        return "headed"
    return (
        "inp"
        if "/*" in text[:5000] or re.search(r"^ *\S+[ \t]+[-\d][-\d. \t]*; *$", text[:5000], re.M)
        else "table"
    )


def _choose(found: Mapping[str, pd.DataFrame], name: str | None, what: str) -> pd.DataFrame:
    if name is not None and name not in found:
        raise ArgumentError(f"The file has no {what} {name!r}. {suggestion(name, found)}")
    if name is None and len(found) != 1:
        raise DataError(
            f"the {what}s that hold data are {listing(found)}. Pass name to choose one."
        )
    return next(iter(found.values())) if name is None else found[name]


def _as_text(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        # Past 15 digits a number has lost some, and this form is refused as a history.
        return f"{value:.14e}" if abs(value) >= 1e15 else repr(float(value)).removesuffix(".0")
    return str(value).replace("\xa0", " ").strip()


def _excel(content: bytes, name: str | None, options: tables.Options) -> pd.DataFrame:
    try:
        if content.startswith(b"PK"):
            size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
            _limits.check(size, _limits.SAVED_BYTES, "The unpacked bytes", "Save the sheet as CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            sheets = pd.read_excel(
                io.BytesIO(content), None, header=None, dtype=object, na_filter=False
            )
    except PymarkedError:
        raise
    except Exception as error:
        raise DataError(
            f"the workbook cannot be read ({error}). Save it as .xlsx or CSV."
        ) from None
    sheet = _choose({label: s for label, s in sheets.items() if s.size}, name, "sheet")
    rows = {k: row for k, row in enumerate(sheet.map(_as_text).to_numpy().tolist(), 1) if any(row)}
    return tables.from_rows(rows, replace(options, decimal=options.decimal or "."), "row")


def _r(content: bytes, name: str | None, options: tables.Options) -> pd.DataFrame:
    frame = _choose(read_r_frames(content), name, "object").rename(columns=tables.standard_name)
    if frame.empty or frame.columns.has_duplicates:
        raise DataError("the data frame needs rows, and a different name for each column.")
    text = frame[["ch"] if "ch" in frame else frame.columns].astype(object).map(_as_text)
    ch, used = tables.history_column(
        text.set_axis(pd.RangeIndex(1, len(text) + 1, name="row")), options
    )
    return pd.concat([ch.rename("ch").reset_index(drop=True), frame.drop(columns=used)], axis=1)
