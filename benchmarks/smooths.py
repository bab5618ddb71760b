"""By simulation: a smooth's coverage, what it makes of a straight truth, and how it is ranked.

Name "curves" or "rankings" to run only that part.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import pymarked as mk

OCCASIONS = 15
AGES = pd.DataFrame({"Age": np.arange(OCCASIONS - 1)})
TRUTHS = {
    "senescence": lambda age: 2.2 - 1.5 * np.exp(-age) - 0.04 * (age - 4).clip(0) ** 2,
    "straight": lambda age: 1.8 - 0.12 * age,
}


def study(seed, shape, animals):
    """Animals marked at age 0 on the first ten occasions, and seen with probability 0.6."""
    rng = np.random.default_rng(seed)
    age = np.arange(OCCASIONS) - rng.integers(10, size=(animals, 1))
    survives = rng.random(age.shape) < expit(TRUTHS[shape]((age - 1).clip(0)))
    alive = ((age <= 0) | survives).cumprod(axis=1) > 0
    seen = (age == 0) | ((age > 0) & alive & (rng.random(age.shape) < 0.6))
    return mk.process_data(pd.DataFrame({"ch": mk.collapse_ch(np.where(seen, "1", "0"))}))


def curve(seed, shape, animals, reml):
    fit = mk.crm(study(seed, shape, animals), model_parameters={"Phi": "~s(Age)"}, reml=reml)
    assert fit.converged
    return fit.predict("Phi", AGES).assign(truth=expit(TRUTHS[shape](AGES.Age)))


def against_a_line(seed):
    dp = study(seed, "straight", 1000)
    smooth, line = (mk.crm(dp, model_parameters={"Phi": f}) for f in ("~s(Age)", "~Age"))
    found = {
        "edf under 1.01": smooth.smooths().edf[0] < 1.01,
        "edf under 2": smooth.smooths().edf[0] < 2,
        "AIC lower by 2": smooth.aic < line.aic - 2,
        "lr_test rejects at 5%": mk.lr_test(smooth, line).p_value < 0.05,
    }
    return pd.DataFrame({"truth": 0, "estimate": pd.Series(found, dtype=float)})


YEARS = 15
# The true formula, the size of a wave in logit survival, and the sd of the year effects.
VARIATION = {
    "years": ("~(1|time)", 0, 0.6),
    "trend": ("~s(Time)", 0.8, 0),
    "both": ("~s(Time) + (1|time)", 1.2, 0.35),
    "neither": ("~1", 0, 0),
}
FORMULAS = [formula for formula, _, _ in VARIATION.values()]


def yearly_study(seed, variation, variant):
    """Sixty animals released each year. With "QAIC", each history stands for a pair."""
    rng, (_, wave, sd) = np.random.default_rng(seed), VARIATION[variation]
    year = np.arange(YEARS + 1)
    survival = expit(0.8 + wave * np.sin(2 * np.pi * year / YEARS) + rng.normal(0, sd, YEARS + 1))
    age = year - np.arange(YEARS).repeat(60)[:, None]
    alive = ((age <= 0) | (rng.random(age.shape) < survival)).cumprod(axis=1) > 0
    p = expit(1 + (variant == "id") * rng.normal(size=(len(age), 1)))
    seen = (age == 0) | ((age > 0) & alive & (rng.random(age.shape) < p))
    ch = mk.collapse_ch(np.where(seen, "1", "0"))
    return mk.process_data(pd.DataFrame({"ch": ch, "freq": 2 if variant == "QAIC" else 1}))


def ranking(seed, variation, variant):
    """Whether each of the four formulas is first: in the table, and by the fits' own `aic`."""
    dp, reml = yearly_study(seed, variation, variant), variant == "reml"
    fits = {}
    for name, formula in zip(VARIATION, FORMULAS, strict=True):
        # REML needs the same fixed effects throughout, and a smooth has a slope.
        formula += " + Time" if reml and "s(" not in formula else ""
        formulas = {"Phi": formula, "p": "~(1|id)" if variant == "id" else "~1"}
        with warnings.catch_warnings(action="ignore"):  # of variances at 0
            fits[name] = mk.crm(dp, model_parameters=formulas, reml=reml, progress=False)
    options = {"AICc": {"rank_by": "AICc"}, "QAIC": {"rank_by": "QAIC", "c_hat": 2}}
    table = mk.ModelSet(fits, **options.get(variant, {})).model_table
    first = {name: table.index[0] == name for name in fits}
    first["true model by own aic"] = min(fits, key=lambda name: fits[name].aic) == variation
    return pd.DataFrame({"truth": 0, "estimate": pd.Series(first, dtype=float)})


def rankings():
    print("The share of studies in which each model comes first:")
    for variants, replicates in ((["AIC"], 50), (["AICc", "QAIC", "reml"], 20), (["id"], 8)):
        designs = {"variant": variants, "variation": list(VARIATION)}
        studies = mk.simulation_study(
            ranking, designs, replicates, seed=1, workers=1, progress=False
        )
        shares = studies.summary.pivot_table("bias", list(designs), "quantity", sort=False)
        print(f"Of {replicates} studies, with {len(studies.failures)} failures in all:")
        print(shares.round(2).to_string(), flush=True)


def curves():
    settings = {"replicates": 150, "seed": 1, "workers": 1, "progress": False}
    for designs in (
        {"shape": ["senescence"], "animals": [300, 2000], "reml": [False, True]},
        {"shape": ["straight"], "animals": [1000], "reml": [False]},
    ):
        found = mk.simulation_study(curve, designs, **settings)
        coverage = found.summary.groupby(list(designs)).coverage.agg(["mean", "min", "max"])
        print(f"Coverage over the ages, with {len(found.failures)} failures:\n{coverage.round(3)}")
    shares = mk.simulation_study(against_a_line, **settings).summary
    print("With a straight truth, the share of studies:\n", shares.set_index("quantity").bias)


def main():
    curves()
    rankings()


if __name__ == "__main__":
    {"curves": curves, "rankings": rankings, "": main}["".join(sys.argv[1:])]()
