"""By simulation: how often a fit stops on a lower peak, and its summary then advises starts.

The highest peak is the best that longer searches reach. Name "sparse" or "rivals" to run only that
kind of study.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import pymarked as mk

BURNHAM = {"S": (0.5, 0.9), "p": (0.15, 0.7), "r": (0.05, 0.4), "F": (0.5, 0.95)}
RANGES = {
    "Burnham": BURNHAM,
    "Barker": BURNHAM | {"FPrime": (0.05, 0.5), "R": (0.05, 0.4), "RPrime": (0.05, 0.3)},
}


def live_and_dead(seed, model, releases):
    """Four to eight years of constant rates, fitted with some of them by time."""
    rng = np.random.default_rng(seed)
    years = rng.integers(4, 9)
    ch = ["00" * t + "10" + "00" * (years - t - 1) for t in range(years)]
    truth = {name: logit(rng.uniform(*ends)) for name, ends in RANGES[model].items()}
    released = pd.DataFrame({"ch": ch, "freq": rng.choice(releases)})
    data = mk.sim_hmm(released, model=model, initial=truth, seed=seed)
    return mk.process_data(data, model), {name: "~time" for name in BURNHAM if rng.random() < 0.3}


def collars(seed):
    """Survival with a wave, or year effects, or both or neither, fitted with both."""
    rng = np.random.default_rng(seed)
    years, animals = rng.choice([12, 16, 20]), rng.choice([60, 150, 300])
    wave, sd = [(0, 0.5), (0.7, 0), (0.6, 0.3), (0, 0)][seed % 4]
    angle = 2 * np.pi * np.arange(years) / years * rng.uniform(1, 2.5) + rng.uniform(0, 6)
    lived = rng.binomial(animals, expit(0.7 + wave * np.sin(angle) + sd * rng.normal(size=years)))
    rows = [
        ("00" * year + pair + "00" * (years - 1 - year), number)
        for year in range(years)
        for pair, number in (("10", lived[year]), ("11", animals - lived[year]))
    ]
    data = pd.DataFrame(rows, columns=["ch", "freq"])
    return mk.process_data(data, "Known"), {"S": "~s(Time) + (1|time)"}


def outcome(dp, formulas, searches):
    """`searches` has the number of starts in each of the longer ones."""

    def fit(**search):
        return mk.crm(dp, None, formulas, threads=1, workers=1, progress=False, **search)

    def is_lower(one):
        return one.optima.neg2lnl[0] > best + 0.01

    best = min(fit(starts=n, seed=k).optima.neg2lnl[0] for k, n in enumerate(searches, 1))
    first = fit()
    lower, advised = is_lower(first), "starts=20" in str(first.summary())
    return {
        "fits": 1,
        "on a lower peak": lower,
        "of those, advised": lower and advised,
        "of those, mended by starts=20": lower and not is_lower(fit(starts=20, seed=1)),
        "advised needlessly": advised and not lower,
    }


STUDIES = {
    "sparse": {
        "Burnham, 8-60 a year": (lambda seed: live_and_dead(seed, "Burnham", [8, 15, 30, 60]), 100),
        "Barker, 8-60 a year": (lambda seed: live_and_dead(seed, "Barker", [8, 15, 30, 60]), 150),
        "Barker, 1000 a year": (lambda seed: live_and_dead(seed, "Barker", [1000]), 25),
    },
    "rivals": {"s(Time) + (1|time)": (collars, 200)},
}
SEARCHES = {"sparse": [20, 30], "rivals": [4]}


def main(kinds=tuple(STUDIES)):
    for kind in kinds:
        for name, (study, number) in STUDIES[kind].items():
            with warnings.catch_warnings(action="ignore"):  # of estimates on a boundary
                outcomes = [outcome(*study(1000 + seed), SEARCHES[kind]) for seed in range(number)]
            print(name, pd.DataFrame(outcomes).sum().to_dict(), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or STUDIES)
