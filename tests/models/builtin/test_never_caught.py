"""Data that set no upper limit to abundance: the likelihood must level off, and not run away."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln

import pymarked as mk
from pymarked.models.builtin.never_caught import never_caught

pytestmark = pytest.mark.filterwarnings("ignore::pymarked.PymarkedWarning")


def rising_catches(seed):
    rng = np.random.default_rng(seed)
    return np.sort(rng.integers(3, 60, rng.integers(3, 7)))


def never_caught_again(catches):
    ch = ["".join(row) for row in np.where(np.eye(len(catches)), "1", "0")]
    return pd.DataFrame({"ch": ch, "freq": catches})


@pytest.mark.parametrize("f0", [0.3, 50, 9998, 10_001, 1e7, 3e10])
def test_the_term_equals_a_sum_of_logs(f0):
    terms = f0 + np.arange(1, 41)
    value, _, by_eta = never_caught(np.array([40.0]), np.zeros(1), np.log([f0]))
    assert value == pytest.approx(np.log(terms).sum(), rel=1e-12)
    assert by_eta[0] == pytest.approx((f0 / terms).sum(), rel=1e-10)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("model", ["Closed", "HetClosed"])
def test_rising_catches_reach_the_poisson_limit(model, seed):
    """As N grows, the catches become independent Poisson counts with one mean."""
    catches = rising_catches(seed)
    fit = mk.crm(never_caught_again(catches), model=model)
    limit = catches.sum() * (np.log(catches.mean()) - 1)
    assert fit.llf == pytest.approx(limit, abs=1e-3)
    assert "boundary" in set(fit.diagnose().problem) and np.isnan(fit.derived().se[0])


# From the first of these the search runs out to where the log factorials of f0 cancel.
@pytest.mark.parametrize("catches", [np.array([3, 18, 41, 49, 56]), *map(rising_catches, range(6))])
def test_jolly_seber_fits_no_better_than_a_mean_for_each_catch(catches):
    fit = mk.crm(never_caught_again(catches), model="JS")
    binomial_with_p_of_1 = gammaln(catches.sum() + 1) + catches @ np.log(catches / catches.sum())
    assert fit.llf <= binomial_with_p_of_1 - gammaln(catches + 1).sum() + 1e-3
