"""A data frame saved by R to a plain pandas frame."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pymarked.errors import DataError


def read_r_frames(content: bytes) -> dict[str, pd.DataFrame]:
    """The data frames and matrices in the bytes of an ``.rda`` or ``.rds`` file, by name."""
    import rdata

    try:
        with warnings.catch_warnings():
            # rdata warns of each flag that old versions of R set, and of each class it lacks.
            warnings.simplefilter("ignore")
            parsed = rdata.parser.parse_data(content)
            found = rdata.conversion.convert(parsed, default_encoding="utf-8")
        objects = found if isinstance(found, dict) else {"data": found}
        tables = {
            str(name): item if isinstance(item, pd.DataFrame) else _from_matrix(item)
            for name, item in objects.items()
            if getattr(item, "ndim", 0) == 2
        }
        return {
            name: pd.DataFrame({str(label): _plain(column) for label, column in table.items()})
            for name, table in tables.items()
        }
    except Exception as error:
        raise DataError(
            f"the R file cannot be read ({error!s:.80}). Save a plain data frame with saveRDS."
        ) from None


def _from_matrix(matrix: Any) -> pd.DataFrame:
    if hasattr(matrix, "to_pandas") and len(matrix.coords):
        table = matrix.to_pandas()
        if table.columns.dtype.kind == "O":
            return table
    return pd.DataFrame(np.asarray(matrix)).rename(columns=lambda k: f"V{k + 1}")


def _plain(column: pd.Series) -> pd.Series:
    """Drop R's row names and trade rdata's nullable dtypes for pandas' defaults."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [str(level) for level in column.cat.categories]
        codes = column.cat.codes.to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=column.cat.ordered))
    if not pd.api.types.is_numeric_dtype(column):
        return pd.Series([np.nan if pd.isna(value) else str(value) for value in column])
    if pd.api.types.is_float_dtype(column) or column.isna().any():
        return pd.Series(column.to_numpy(dtype=np.float64, na_value=np.nan), copy=True)
    dtype = bool if pd.api.types.is_bool_dtype(column) else np.int64
    return pd.Series(column.to_numpy(dtype=dtype), copy=True)
