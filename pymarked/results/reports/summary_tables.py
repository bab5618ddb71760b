"""statsmodels' summary and table, made to escape their HTML and quote their CSV.

A level may be called "<1", and a term "poly(Time, 2)".
"""

import copy
import csv
import html
import io
from collections.abc import Iterable
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable


def _as_csv(rows: Iterable[Iterable[str]], delimiter: str = ",") -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue().removesuffix("\n")


class SummaryTable(SimpleTable):
    def as_html(self, **formats: Any) -> str:
        escaped = copy.deepcopy(self)
        for row in escaped:
            for entry in row:
                if isinstance(entry.data, str):
                    entry.data = html.escape(entry.data)
        return str(SimpleTable.as_html(escaped, **formats))

    def as_csv(self, **formats: Any) -> str:
        """statsmodels' own, unless a field needs quotes. Those must not be padded."""
        separator = formats.get("colsep", ",")
        rows = [[str(entry.data) for entry in row] for row in self]
        if not any(mark in text for row in rows for text in row for mark in (separator, *'"\n')):
            return str(SimpleTable.as_csv(self, **formats))
        return _as_csv([[self.title], *rows] if self.title else rows, separator[0])


class FitSummary(Summary):
    """Holds text alone, and not the fit, so that it pickles."""

    def __init__(self, notebook_html: str) -> None:
        super().__init__()
        self._notebook_html = notebook_html

    def as_html(self) -> str:
        escaped = copy.copy(self)
        escaped.extra_txt = self.extra_txt and html.escape(self.extra_txt)
        return str(Summary.as_html(escaped))

    def as_csv(self) -> str:
        quoted = copy.copy(self)
        quoted.extra_txt = self.extra_txt and _as_csv([x] for x in self.extra_txt.splitlines())
        return str(Summary.as_csv(quoted))

    def _repr_html_(self) -> str:
        return self._notebook_html
