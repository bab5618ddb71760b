"""The values that an R expression can have, and reading them from a column."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymarked._levels import number_label, sort_levels
from pymarked._messages import listing
from pymarked.errors import FormulaError


@dataclass(frozen=True)
class Value:
    """`data` is floats with NaN for missing; for text and factors, positions in `levels`."""

    kind: str  # number, logical, text or factor
    data: np.ndarray
    levels: tuple[str, ...] = ()
    constant: bool = False  # written in the formula, so it has no row for each row of the frame

    @property
    def labelled(self) -> bool:
        return self.kind in ("text", "factor")

    def through(self, by_level: Any) -> np.ndarray:
        """Look up a number for each row's level."""
        table = np.append(np.asarray(by_level, float), np.nan)
        return table[np.nan_to_num(self.data, nan=-1).astype(np.int64)]

    def recoded(self, levels: tuple[str, ...]) -> "Value":
        """A factor with these levels; missing where it has another."""
        place = {level: k for k, level in enumerate(levels)}
        codes = self.through([place.get(level, np.nan) for level in self.levels])
        return Value("factor", codes, levels, self.constant)

    def as_factor(self) -> "Value":
        """A factor of the levels that occur, in R's order."""
        codes, found = pd.factorize(self.data, sort=True)
        if self.labelled:
            levels = [self.levels[int(code)] for code in found]
        else:
            levels = [label(bool(x) if self.kind == "logical" else x) for x in found]
        value = Value("factor", np.where(codes < 0, np.nan, codes), tuple(levels), self.constant)
        ordered = sort_levels(levels) if self.kind == "text" else dict.fromkeys(levels)
        return value.recoded(tuple(ordered))

    def labels(self) -> list[str]:
        factor = self.as_factor()
        return ["NA" if np.isnan(code) else factor.levels[int(code)] for code in factor.data]


def label(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    return number_label(float(value)) if isinstance(value, Real) else str(value)


def read_column(column: pd.Series, name: str) -> Value:
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, levels = column.array.codes, tuple(map(label, column.dtype.categories.tolist()))
        return Value("factor", np.where(codes < 0, np.nan, codes), levels).as_factor()
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return Value("logical" if column.dtype.kind == "b" else "number", column.to_numpy(float))
    kind = pd.api.types.infer_dtype(column.dropna())
    if kind == "string":
        codes, found = pd.factorize(column)
        return Value("text", np.where(codes < 0, np.nan, codes), tuple(found))
    if kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
        data = column.astype(object).where(column.notna(), np.nan).to_numpy(float)
        return Value("logical" if kind == "boolean" else "number", data)
    raise FormulaError(
        f"The column '{name}' holds {kind} values. Make it all numbers, all text or a categorical."
    )


def with_levels(value: Value, levels: tuple[str, ...], name: str) -> Value:
    """A factor on the fitted levels. Any other level is an error."""
    factor = value.as_factor()
    if unseen := [level for level in factor.levels if level not in levels]:
        raise FormulaError(
            f"{name} is {listing(unseen, 'or')}, which the fitted data did not have. Its levels "
            f"are {listing(levels, most=30)}."
        )
    return factor.recoded(levels)


def level_labels(table: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """Each row's combination of these columns' levels, or -1 if one is missing, and the labels."""
    factors = [read_column(table[name], name).as_factor() for name in table.columns]
    codes = np.column_stack([factor.data for factor in factors])
    known, number = ~np.isnan(codes).any(axis=1), np.full(len(table), -1)
    found, which = np.unique(codes[known].astype(np.int64), axis=0, return_inverse=True)
    number[known] = which.ravel()
    return number, [
        ":".join(f.levels[k] for f, k in zip(factors, row, strict=True)) for row in found
    ]
