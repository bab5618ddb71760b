"""Error rates of `bootstrap_gof` for nests and collars, under several schedules of visits.

Run ``python benchmarks/fit_tests.py [studies] [word]``, which keeps the cases that have the word.
For a true model c-hat should average 1 and p-values 0.525, and 5% of studies should be rejected.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import pymarked as mk

SCHEDULES = {
    "every 4 days": lambda rng, found, end: np.arange(found, end + 1, 4),
    "every 4 days and at fledging": lambda rng, found, end: np.r_[np.arange(found, end, 4), end],
    "2 to 7 days apart": lambda rng, found, end: np.unique(
        np.minimum(found + np.r_[0, rng.integers(2, 8, 14).cumsum()], end)
    ),
    "rounds twice a week": lambda rng, found, end: np.r_[
        found, [day for day in range(found + 1, end + 1) if day % 7 in (0, 3)]
    ].astype(int),
}
# The logit of daily survival, by age, date and the nest's own standard normal quality.
TRUTHS = {
    "constant": lambda age, day, quality: 3.2 + 0 * age,
    "age": lambda age, day, quality: 1.6 + 0.11 * age,
    "storms": lambda age, day, quality: np.where(day % 12 == 0, 1.3, 3.6),
    "season": lambda age, day, quality: 4.7 - 0.06 * day,
}


def nests(rng, schedule, truth, aged, size=300):
    rows = []
    for _ in range(size):
        laid, age = rng.integers(1, 21), rng.integers(18)
        visits, ages = SCHEDULES[schedule](rng, laid + age, laid + 27), np.arange(age, 28)
        fails = rng.random(len(ages)) > expit(TRUTHS[truth](ages, laid + ages, rng.normal()))
        last_day = laid + np.append(ages[fails], 28)[0]
        active = visits[visits <= last_day]
        made = visits[: len(active) + 1]
        record = visits[0], active[-1], made[-1], int(len(made) > len(active))
        rows.append((*record, " ".join(map(str, made)), 1 - laid))
    columns = ["FirstFound", "LastPresent", "LastChecked", "Fate", "Visits", "AgeDay1"]
    return mk.crm(pd.DataFrame(rows, columns=columns).iloc[:, : 5 + aged], model="Nest")


def collars(rng, truth, size=150, intervals=24):
    """Staggered entry, gaps, and collars that last 4 to 15 intervals."""
    time, entry = np.arange(intervals), rng.integers(intervals - 4, size=(size, 1))
    age = time - entry
    watched = (age >= 0) & (age < rng.integers(4, 16, (size, 1)))
    watched &= (age == 0) | (rng.random(age.shape) > 0.15)
    dies = watched & (rng.random(age.shape) > expit(TRUTHS[truth](2 * age, time, 0) - 0.5))
    watched &= dies.cumsum(axis=1) <= dies
    pairs = 1 * np.stack([watched, watched & dies], axis=2).reshape(size, -1)
    return mk.crm(pd.DataFrame({"ch": ["".join(map(str, row)) for row in pairs]}), model="Known")


def cases():
    for truth in TRUTHS:
        for schedule in SCHEDULES if truth == "constant" else ["every 4 days", "2 to 7 days apart"]:
            for aged in [True, False] if truth == "constant" else [True]:
                label = f"{truth}: nests {schedule}{', aged' if aged else ''}"
                yield label, partial(nests, schedule=schedule, truth=truth, aged=aged)
        yield f"{truth}: collars", partial(collars, truth=truth)


def main(studies=100, word=""):
    warnings.simplefilter("ignore", mk.PymarkedWarning)
    for label, study in cases():
        if word in label:
            rng = np.random.default_rng(1)
            tests = pd.DataFrame(
                mk.bootstrap_gof(study(rng), 19, seed=seed, workers=1, progress=False)
                for seed in range(int(studies))
            )
            print(
                f"{label:55} c-hat {tests.c_hat.mean():.2f}, p-value {tests.p_value.mean():.2f}, "
                f"rejected {np.mean(tests.p_value <= 0.05):.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
