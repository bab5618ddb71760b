"""Recovery matrices in MARK's .inp files.

    recovery matrix group=1;
    7 4 1;
      8 5;
        10;
    99 88 153;

Each row holds one release's recoveries from that interval on, and the last the numbers released.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pymarked._messages import count
from pymarked.errors import ArgumentError, DataError
from pymarked.io.formats.mark_records import Section, section_labels, sections
from pymarked.io.tables.recoveries import Cohort, histories_of, with_groups

_COUNT = re.compile(r"[0-9]{1,15}(\.0)?")


def read_recovery_matrices(
    text: str, groups: Mapping[str, Sequence[Any]] | None, covariates: Sequence[str] | None
) -> pd.DataFrame:
    """The histories that the matrices stand for. Comments are gone from `text`."""
    if covariates:
        raise ArgumentError("A recovery matrix has no covariates. Leave that argument out.")
    matrices = sorted(sections(text, "recovery matrix"), key=lambda matrix: matrix.group)
    cohorts = [_cohorts(matrix) for matrix in matrices]
    intervals = len(cohorts[0][0].recovered)
    for matrix, own in zip(matrices, cohorts, strict=True):
        if len(own[0].recovered) != intervals:
            raise DataError(
                f"line {matrix.rows[0][0]}: the first row has {len(own[0].recovered)} counts, "
                f"but that of group {matrices[0].group} has {intervals}. Every group needs the "
                "same intervals, with 0 where it had no releases."
            )
    numbers = [matrix.group for matrix in matrices]
    labels = section_labels(numbers, groups, ("ch", "freq"), "recovery matrix")
    return with_groups([histories_of(own, intervals) for own in cohorts], labels)


def _counts(line: int, fields: list[str]) -> list[float]:
    for field in fields:
        if not _COUNT.fullmatch(field):
            raise DataError(
                f"line {line}: '{field:.60}' is not a count. A recovery matrix holds whole numbers "
                "between spaces, with no mark for thousands. Put a label between /* and */."
            )
    return [float(field) for field in fields]


def _cohorts(matrix: Section) -> list[Cohort]:
    """Rows may be left out for the last occasions, if nothing was released then."""
    if len(matrix.rows) < 2:
        raise DataError(
            f"line {matrix.line}: the recovery matrix needs a row for each release and then one of "
            "the numbers released, each ending with ';'."
        )
    *rows, (line, released) = [(line, _counts(line, fields)) for line, fields in matrix.rows]
    if len(released) < len(rows) or any(released[len(rows) :]):
        raise DataError(
            f"line {line}: the last row gives {count(len(released), 'number')} released, but the "
            f"recovery matrix above it has {count(len(rows), 'row')}. Check that it is there, and "
            "that each row ends with ';'."
        )
    return [Cohort(k, released[k], counts, f"line {at}") for k, (at, counts) in enumerate(rows)]
