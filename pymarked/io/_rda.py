"""A data frame saved by R to a plain pandas frame."""

import warnings

import numpy as np
import pandas as pd


def read_rda_frame(content: bytes, name: str) -> pd.DataFrame:
    """Read the data frame called `name` from the bytes of an ``.rda`` file."""
    import rdata

    with warnings.catch_warnings():
        # Files from old versions of R set flags that hold no data, and rdata warns of each.
        warnings.filterwarnings("ignore", message="Tag not implemented")
        parsed = rdata.parser.parse_data(content, extension=".rda")
        frame = rdata.conversion.convert(parsed, default_encoding="utf-8")[name]
    return pd.DataFrame({str(label): _plain(column) for label, column in frame.items()})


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
