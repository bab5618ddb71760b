"""Starting values that count from a level which no animal can use, as those of 0.2 did."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import pymarked as mk

FROM_AGE_0 = {"(Intercept)": -1.0, "age1": 0.5, "age2": 2.0, "age3": 1.25}


@pytest.mark.filterwarnings("ignore::pymarked.PymarkedWarning")
@pytest.mark.parametrize("initial", [FROM_AGE_0, list(FROM_AGE_0.values())])
def test_they_give_the_other_levels_the_same_values(initial):
    data = pd.DataFrame({"ch": ["10100010", "10001011", "00101000", "10000010"]})
    fit = mk.crm(data, None, {"p": "~age"}, model="Burnham", initial={"p": initial}, optimize=False)
    assert fit.beta["p"].index.tolist() == ["(Intercept)", "age2", "age3"]
    np.testing.assert_allclose(logit(fit.reals["p"].estimate), [-0.5, 1.0, 0.25])
