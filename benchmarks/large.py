"""Large data: beside R marked, at a million animals, and as animals and occasions grow."""

import subprocess
import sys
import timeit

import numpy as np
import pandas as pd
from harness import measure, show, side_by_side
from large_jobs import FOLDER, TRUTH, job


def against_marked():
    sizes = {"cjs": 100_000, "multistate": 10_000, "tags": 2_000}
    rows = {}
    for kind, n in sizes.items():
        # These data have no other covariates for marked to leave out, and TMB is its fastest.
        theirs = job(kind, n) | {"design": {}, "tmb": True}
        rows[f"{kind} {n}"] = side_by_side(job(kind, n), theirs, 3, 1)
    show(rows)


def growth():
    rows = {}
    for kind, n in {"cjs": 1_000_000, "multistate": 1_000_000, "tags": 100_000}.items():
        small, large = measure(job(kind, n // 10)), measure(job(kind, n))
        z = (pd.Series(large["params"]) - TRUTH[kind]) / pd.Series(large["bse"])
        rows[f"{kind} {n}"] = {
            "seconds": large["seconds"],
            "MB": large["mb"],
            "largest |z|": z.abs().max(),
        }
        rows[f"{kind} {n}"]["times a tenth"] = large["seconds"] / small["seconds"]
    show(rows)


def occasions(animals=20_000):
    """Animals live in proportion to the study, so that sightings grow with it."""
    rng, seconds = np.random.default_rng(1), []
    for length in (15, 150):
        weight, first = rng.normal(size=animals), rng.integers(length - 1, size=(animals, 1))
        life = rng.geometric(1 / (1 + length / 5 * np.exp(0.4 * weight)))[:, None]
        age = np.arange(length) - first
        seen = (age == 0) | ((age > 0) & (age < life) & (rng.random(age.shape) < 0.5))
        ch = ["".join(row) for row in np.where(seen, "1", "0").tolist()]
        path = FOLDER / f"occasions_{length}.csv"
        pd.DataFrame({"ch": ch, "weight": weight}).to_csv(path, index=False)
        task = job("cjs", 100_000) | {
            "data": str(path),
            "formulas": {"Phi": "~weight", "p": "~Time"},
        }
        seconds.append(measure(task)["seconds"])
    print(f"Ten times the occasions: {seconds[1] / seconds[0]:.1f} times the time\n")


def importing():
    def best(script):
        command = [sys.executable, "-c", script]
        return min(timeit.repeat(lambda: subprocess.run(command, check=True), number=1, repeat=5))

    pandas = best("import pandas")
    for script in ("import pymarked", "from pymarked import crm"):
        print(f"{script}: {best(script) / pandas:.2f} times import pandas")


def main(*names):
    for function in (importing, growth, occasions, against_marked):
        if not names or function.__name__ in names:
            function()


if __name__ == "__main__":
    main(*sys.argv[1:])
