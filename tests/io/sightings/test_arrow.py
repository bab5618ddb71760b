import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_index_equal

from pymarked.io.fields import arrow
from pymarked.io.sightings import states

pytest.importorskip("pyarrow")

TEXTS = ["", " ", "a", "a\0", "a ", "A", "ÿ", "Île", "12345678", "12345679", "1234567", None]


@pytest.mark.parametrize("seed", range(40))
def test_short_texts_are_numbered_as_pandas_numbers_them(seed):
    rng = np.random.default_rng(seed)
    texts = rng.choice(np.array(TEXTS, object), rng.integers(1, 12))
    chunks = [pd.Series(rng.choice(texts, n), dtype="string[pyarrow]") for n in (9, 0, 1, 30)]
    column = pd.concat(chunks).iloc[rng.integers(12) : 35]
    (which, found), expected = arrow.factorized(column), pd.factorize(column)
    assert which.tolist() == expected[0].tolist()
    assert_index_equal(found, expected[1])


@pytest.mark.parametrize("text", ["", None])
def test_a_column_with_no_letters(text):
    column = pd.Series([text] * 3, dtype="string[pyarrow]")
    assert arrow.factorized(column)[0].tolist() == pd.factorize(column)[0].tolist()


@pytest.mark.parametrize("texts", [["123456789", "123456780"], ["éééé1", "éééé2"]])
def test_longer_texts_are_left_to_pandas(texts):
    assert arrow.factorized(pd.Series(texts, dtype="string[pyarrow]")) is None


@pytest.mark.parametrize("codes", ["0AB.", "0Éß."])
def test_codes_are_joined(codes):
    number = np.asfortranarray(np.random.default_rng(0).integers(4, size=(7, 5)))
    expected = ["".join(codes[k] for k in row) for row in number]
    assert list(states.joined(number, list(codes))) == expected
