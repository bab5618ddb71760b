"""Short cuts for a million short texts, where pandas keeps text in Arrow. Elsewhere, None."""

from typing import Any

import numpy as np
import pandas as pd

# By the length of a text: its unused bytes set to 255, which UTF-8 never holds.
_PADDING = np.frombuffer(b"".join(bytes(k).ljust(8, b"\xff") for k in range(9)), np.uint64)


def _in_arrow(dtype: Any) -> bool:
    return isinstance(dtype, pd.StringDtype) and dtype.storage == "pyarrow"


def factorized(column: pd.Series) -> tuple[np.ndarray, pd.Index] | None:
    """As `pandas.factorize`. Text of up to eight bytes fits an integer, which is hashed faster."""
    if not _in_arrow(column.dtype) or column.empty:
        return None
    import pyarrow

    whole = column.array.__arrow_array__().cast(pyarrow.large_string())
    if whole.null_count:
        known = column.notna().to_numpy()
        which = np.full(len(column), -1)
        present = column[known]
        which[known], found = factorized(present) or pd.factorize(present)
        return which, found
    keys = np.empty(len(column), np.uint64)
    done = 0
    for chunk in filter(len, whole.chunks):
        _, offsets, content = chunk.buffers()
        ends = np.frombuffer(offsets, np.int64, len(chunk) + 1, 8 * chunk.offset)
        if (lengths := np.diff(ends)).max() > 8:
            return None
        letters = b"".join([content[ends[0] : ends[-1]], bytes(8)])
        words = np.ndarray(len(letters) - 7, np.uint64, letters, strides=(1,))
        keys[done : done + len(chunk)] = words[ends[:-1] - ends[0]] | _PADDING[lengths]
        done += len(chunk)
    # pandas hashes like integers alike. An odd multiplier scatters them, and merges none.
    keys *= np.uint64(0x9E3779B97F4A7C15)
    which, distinct = pd.factorize(keys, size_hint=len(keys) // 8 + 1)
    example = np.empty(len(distinct), np.intp)
    example[which] = np.arange(len(which))
    return which, pd.Index(column.array.take(example))


def joined(number: np.ndarray, codes: list[str]) -> Any:
    """Each row's codes, of a character each, as one text, with no Python string on the way."""
    dtype, alphabet = pd.Series([""]).dtype, "".join(codes)
    if not (_in_arrow(dtype) and alphabet.isascii()):
        return None
    import pyarrow

    letters = number.astype(np.uint8).tobytes().translate(alphabet.encode().ljust(256))
    ends = np.arange(len(number) + 1, dtype=np.int64) * number.shape[1]
    buffers = map(pyarrow.py_buffer, (ends, letters))
    return pd.array(pyarrow.LargeStringArray.from_buffers(len(number), *buffers), dtype)
