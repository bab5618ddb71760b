import numpy as np
import pandas as pd
import rdata
from pandas.testing import assert_frame_equal

from pymarked.io.rda import read_r_frames


def test_missing_values_and_logicals_get_numpy_dtypes(tmp_path):
    stage = pd.Categorical(["young", "old"], categories=["young", "old"])
    saved = pd.DataFrame(
        {
            "site": pd.array(["Île", None], dtype="string[python]"),
            "eggs": pd.array([3, None], dtype="Int32"),
            "bred": pd.array([True, False], dtype="boolean"),
            "stage": stage,
        },
        index=pd.RangeIndex(1, 3),
    )
    rdata.write_rda(tmp_path / "nests.rda", {"nests": saved})
    expected = pd.DataFrame(
        {"site": ["Île", np.nan], "eggs": [3, np.nan], "bred": [True, False], "stage": stage}
    )
    assert_frame_equal(read_r_frames((tmp_path / "nests.rda").read_bytes())["nests"], expected)
