"""The beluga model: its speed against the sea lion fit, and its bias and coverage."""

import runpy
import timeit
import warnings

import numpy as np
import pandas as pd
from harness import HERE, cases, design

import pymarked as mk

SIMULATE = runpy.run_path(str(HERE.parent / "data" / "simulate.py"))
RATES = ["Sn", "Sb", "Sy", "phiC", "psiN", "psiB"]


def speed():
    (job,) = cases("mvms_sealions_paper").values()
    lions, whales = pd.read_csv(job["data"]), mk.load_dataset("belugas_simulated")
    jobs = (
        lambda: mk.crm(whales, model=mk.beluga_model()),
        lambda: mk.crm(*design(job, lions), job["formulas"]),
    )
    beluga, sea_lion = (min(timeit.repeat(run, number=1, repeat=5)) for run in jobs)
    print(f"Belugas {beluga:.3f} s, sea lions {sea_lion:.3f} s: ratio {beluga / sea_lion:.2f}")


def recovery(replicates=50):
    truth = SIMULATE["BELUGA"] | dict.fromkeys(["pN", "pBn", "pBc", "deltaYc", "deltaC"], 0.75)
    tables = []
    for seed in range(replicates):
        data = SIMULATE["belugas"](np.random.default_rng(seed), 1000, truth)
        reals = mk.crm(data, model=mk.beluga_model()).reals
        tables.append(pd.concat([reals[name] for name in truth]).set_axis(list(truth)))
    table = pd.concat(tables)
    true = table.index.map(truth).to_numpy()
    table["bias %"] = 100 * (table.estimate / true - 1)
    # An estimate on a boundary has no Wald interval, and counts as a miss.
    table["coverage"] = (table.lcl < true) & (true < table.ucl)
    print(table.groupby(level=0)[["bias %", "coverage"]].mean().loc[RATES].round(3))
    print(f"Coverage over all {len(truth)} probabilities: {table.coverage.mean():.3f}")


def main():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mk.EstimabilityWarning)
        speed()
        recovery()


if __name__ == "__main__":
    main()
