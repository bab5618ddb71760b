"""marked's other models, and a set of 64, beside R marked."""

import sys
from itertools import product

from harness import cases, show, side_by_side

FORMULAS = ["~1", "~sex", "~time", "~Time", "~sex+time", "~sex+Time", "~sex*Time", "~Age"]


def main(*prefixes):
    chosen = cases(*prefixes or ("cjs_", "js_", "ms_", "tagloss_", "live_dead_"))
    rows = {name: side_by_side(job, repeats=7) for name, job in chosen.items()}
    (dippers,) = cases("cjs_sex_time").values()
    models = [{"Phi": Phi, "p": p} for Phi, p in product(FORMULAS, repeat=2)]
    # marked's four are spread evenly through the set.
    jobs = (dippers | {"models": some} for some in (models, models[::21]))
    show(rows | {"64 models against 4": side_by_side(*jobs)})


if __name__ == "__main__":
    main(*sys.argv[1:])
