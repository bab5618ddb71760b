"""By simulation: how often mean_growth and long_run_growth cover the expected growth."""

import sys
import warnings

import numpy as np
import pandas as pd

import pymarked as mk

PHI, FOUNDERS = 0.75, 300
USUAL = {"lengths": [1] * 7, "f": [0.3], "p": 0.7, "loss": 0.0, "formulas": {}}
# `f` has an entry for each group: a number, or one for each interval.
STUDIES = {
    "constant": {},
    "low detection": {"p": 0.3},
    "20 years": {"lengths": [1] * 19},
    "skipped years": {"lengths": [1, 3, 1, 1, 2, 1]},
    "losses": {"loss": 0.2},
    "by time": {"f": [[0.1, 0.5, 0.2, 0.4, 0.3, 0.6, 0.1]], "formulas": {"f": "~time"}},
    "two groups": {"f": [0.2, 0.4], "formulas": {"f": "~site"}},
}


def fieldwork(rng, lengths, f, p, loss):
    """Each year every animal brings a Poisson number of recruits, whether or not anyone looks."""
    seen = np.zeros((FOUNDERS, len(lengths) + 1), int)
    alive, lost = np.ones(FOUNDERS, bool), np.zeros(FOUNDERS, bool)
    for j, years in enumerate([*lengths, 0]):
        seen[:, j] = alive & (rng.random(len(alive)) < p)
        lost |= (seen[:, j] == 1) & (rng.random(len(alive)) < loss)
        alive &= ~lost
        for _ in range(years):
            recruits = rng.poisson(f[j] * alive.sum())
            alive = np.append(alive & (rng.random(len(alive)) < PHI), np.ones(recruits, bool))
            lost, seen = np.pad(lost, (0, recruits)), np.pad(seen, [(0, recruits), (0, 0)])
    return pd.DataFrame({"ch": mk.collapse_ch(seen), "freq": 1 - 2 * lost})[seen.any(axis=1)]


def coverage(seed, study, by):
    rng, (lengths, f, p, loss, formulas) = (
        np.random.default_rng(seed),
        (USUAL | STUDIES[study]).values(),
    )
    f = [np.broadcast_to(rates, len(lengths)) for rates in f]
    data = pd.concat(fieldwork(rng, lengths, x, p, loss).assign(site=k) for k, x in enumerate(f))
    dp = mk.process_data(data, "Pradrec", groups="site", time_intervals=lengths)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mk.PymarkedWarning)
        table = estimated(dp, formulas, by, seed).derived()
    table = table[table.time.isna() & table.group.isna()].set_index("quantity")
    change = np.mean([np.prod((PHI + rates) ** lengths) for rates in f])
    return table[["estimate", "se", "lcl", "ucl"]].assign(truth=change ** (1 / sum(lengths)))


def estimated(dp, formulas, by, seed):
    quietly = {"seed": seed, "workers": 1, "progress": False}
    if by == "posterior":
        return mk.crm_bayes(dp, None, formulas, draws=300, tune=200, chains=1, **quietly)
    fit = mk.crm(dp, None, formulas, **quietly)
    if by == "average":
        return mk.ModelSet([fit, *(mk.crm(dp, None, {x: "~Time"}) for x in ("f", "p"))])
    return mk.bootstrap(fit, 100, **quietly) if by == "bootstrap" else fit


def main(by="fit", replicates=400):
    """`by` is "fit", or for the constant study alone, "average", "bootstrap" or "posterior"."""
    design = {"study": list(STUDIES) if by == "fit" else ["constant"], "by": [by]}
    study = mk.simulation_study(
        coverage, design, int(replicates), seed=1, workers=1, progress=False
    )
    print(study.summary.round(4).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
