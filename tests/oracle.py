"""Each model's likelihood as a plain sum over state paths, read straight from the design frames.

It shares no code with the package. Every estimated row has its linear predictor in the column `x`.
"""

import itertools
import math
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import pymarked as mk

INVERSE = {
    "logit": lambda x: 1 / (1 + math.exp(-x)),
    "probit": stats.norm.cdf,
    "cloglog": lambda x: 1 - math.exp(-math.exp(x)),
}
TWO_LEVELS = {"area": ["S", "A"], "states": ["T", "L"]}
# name: model, strata_labels, codes of a first sighting, codes of a later one
CASES = {
    "CJS": ("CJS", None, ["1"], ["1"]),
    "JS": ("JS", None, ["1"], ["1"]),
    "MSCJS": ("MSCJS", ["B", "A", "C"], ["A", "B"], ["A", "B"]),
    "hmmuMSCJS": ("hmmuMSCJS", ["A", "B"], ["A", "B"], ["A", "B", "U"]),
    "hmmu2MSCJS": ("hmmu2MSCJS", TWO_LEVELS, ["ST", "AL"], ["ST", "AT", "SU", "AU", "SL"]),
    "hmmu2iMSCJS": ("hmmu2iMSCJS", TWO_LEVELS, ["ST", "AL"], ["ST", "AT", "SU", "AU", "SL"]),
    "hmmCJS1tl": ("hmmCJS1tl", None, ["+"], ["+", "-"]),
    "hmmCJS2tl": ("hmmCJS2tl", None, ["++", "+-"], ["++", "+-", "-+", "--"]),
    "MSLD": ("MSLD", ["A", "B"], ["A", "B"], ["A", "B"]),
    "MVMS": ("MVMSCJS", {"a": ["A", "B"], "t": ["+", "-", "u"]}, ["A+", "B-"], ["A+", "Bu", "A-"]),
    "MVMS mixed": (
        "MVMSCJS",
        {"a": ["A", "B", "u"], "t": ["+", "-", "u"], "exclude": ["B-"]},
        ["A+", "uu", "u+"],
        ["A+", "Bu", "u-", "uu"],
    ),
    "MVMS unknown": ("MVMSCJS", {"s": ["A", "B", "u"]}, ["u"], ["A", "B", "u"]),
}


def random_data(case, rng, animals=8, occasions=4):
    model, _, firsts, laters = CASES[case]
    histories = []
    for animal in range(animals):
        first = rng.integers(occasions - 1)
        codes = ["0"] * first + [firsts[animal % len(firsts)]]
        while len(codes) < occasions:
            code = rng.choice([*laters, "0", "0", "0" if model == "JS" else "."])
            # Tags are not regained.
            gone = [a == "+" and b == "-" for c in codes for a, b in zip(code, c, strict=False)]
            codes.append("0" if model.endswith("tl") and any(gone) else code)
        if model == "MSLD":
            death = rng.integers(first, 2 * occasions)
            dead = ["1" if t == death else rng.choice(["0", "0", "."]) for t in range(occasions)]
            codes = [
                c for t in range(occasions) for c in (codes[t] if t <= death else "0", dead[t])
            ]
        histories.append(",".join(codes))
    freq = rng.choice([1, 2, 0.5, -1], animals)
    return pd.DataFrame({"ch": histories, "freq": freq, "sex": np.arange(animals) % 2})


def random_model(case, seed, link="logit"):
    """Processed data, frames with a random `x` and a few fixed values, and the formulas."""
    rng = np.random.default_rng(seed)
    model, labels, _, _ = CASES[case]
    intervals = rng.choice([0.5, 1, 2, 1.5], 4 if model == "MSLD" else 3)
    dp = mk.process_data(
        random_data(case, rng), model, groups=["sex"], strata_labels=labels,
        time_intervals=intervals,
    )  # fmt: skip
    ddl, formulas = mk.make_design_data(dp), {}
    for name, frame in ddl.items():
        frame["x"] = rng.normal(size=len(frame)) * (0.5 if link == "cloglog" else 1)
        weights = name in ("Psi", "alpha", "pi", "pent", "N") or (name, model) in (
            ("delta", "MVMSCJS"),
            ("tau", "hmmCJS2tl"),
        )
        if (name, model) == ("delta", "MVMSCJS"):
            frame.loc[frame["obs.stratum"].astype(str) == frame.stratum.astype(str), "fix"] = 1
        if not weights:
            frame.loc[frame.fix.isna() & (rng.random(len(frame)) < 0.1), "fix"] = 0.6
        formulas[name] = {"formula": "~-1+x"} | ({} if weights else {"link": link})
    return dp, ddl, formulas


def evaluate(dp, ddl, formulas, beta=1.0):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mk.ModelWarning)
        return mk.crm(dp, ddl, formulas, initial=dict.fromkeys(ddl, beta), optimize=False)


class Oracle:
    def __init__(self, dp, ddl, link="logit"):
        self.dp, self.model, self.inverse = dp, dp.model, INVERSE[link]
        self.rows = {}
        for name, frame in ddl.items():
            for row in frame.to_dict("records"):
                self.rows.setdefault((name, row["id"], row.get("occ")), []).append(row)
        self.live = sorted(set(ddl.p.stratum)) if "stratum" in ddl.p else ["1"]
        self.survival = "S" if "S" in ddl else "Phi"

    def row(self, name, animal, occ, state):
        (row,) = (r for r in self.rows[name, animal, occ] if r.get("stratum", state) == state)
        return row

    def chance(self, *key):
        row = self.row(*key)
        return self.inverse(row["x"]) if math.isnan(row["fix"]) else row["fix"]

    def shares(self, name, animal, occ, outcome, **given):
        rows = [r for r in self.rows[name, animal, occ] if all(r[k] == v for k, v in given.items())]
        weights = {r[outcome]: math.exp(r["x"]) if math.isnan(r["fix"]) else r["fix"] for r in rows}
        return {key: weight / sum(weights.values()) for key, weight in weights.items()}

    def move(self, animal, occ, old, new, length):
        if self.model in ("CJS", "JS"):
            return 1
        if self.model == "hmmCJS1tl":
            kept = (1 - self.chance("tau", animal, occ, old)) ** length if old == "1" else 0
            return kept if new == "1" else 1 - kept
        if self.model == "hmmCJS2tl":
            weights = self.shares("tau", animal, occ, "stratum")
            unit = np.array(
                [
                    [weights[b] * (b[0] <= a[0] and b[1] <= a[1]) for b in self.live]
                    for a in self.live
                ]
            )
            unit /= unit.sum(axis=1, keepdims=True)
            stay, losses = np.diag(unit) ** (length % 1), unit - np.diag(np.diag(unit))
            part = (
                np.diag(stay) + losses * ((1 - stay) / np.maximum(losses.sum(1), 1e-300))[:, None]
            )
            whole = np.linalg.matrix_power(unit, int(length)) @ part
            return whole[self.live.index(old), self.live.index(new)]
        if self.model == "hmmu2iMSCJS":
            area = self.shares("alpha", animal, occ, "toarea", area=old[0])[new[0]]
            return area * self.shares("Psi", animal, occ, "tostate", state=old[1])[new[1]]
        return self.shares("Psi", animal, occ, "tostratum", stratum=old)[new]

    def code_of(self, state):
        return state.replace("1", "+").replace("0", "-") if self.model.endswith("tl") else state

    def observe(self, animal, occ, state, code):
        if code == ".":
            return 1
        if state in ("dead", "waiting"):
            return code == "0"
        p = self.chance("p", animal, occ, state)
        if code == "0":
            return 1 - p
        if self.model == "MVMSCJS":
            return p * self.shares("delta", animal, occ, "obs.stratum", stratum=state).get(code, 0)
        if self.model.startswith("hmmu"):
            known = self.chance("delta", animal, occ, state)
            return p * (known * (code == state) + (1 - known) * (code == state[:-1] + "U"))
        return p * (code == self.code_of(state))

    def release(self, animal, occ, state, code):
        if self.model != "MVMSCJS":
            return code == self.code_of(state)
        starts = [next(c for c in ch.split(",") if c not in "0.") for ch in self.dp.data.ch]
        record = self.shares("delta", animal, occ, "obs.stratum", stratum=state).get(code, 0)
        mixed = len({"u" in start for start in starts}) == 2
        return self.shares("pi", animal, occ, "stratum")[state] * (record if mixed else record > 0)

    def step(self, animal, occ, old, new, recovery):
        if old == "dead":
            return new == "dead" and recovery != "1"
        length = self.row(self.survival, animal, occ, old).get("time.interval", 1)
        alive = self.chance(self.survival, animal, occ, old) ** length
        if new != "dead":
            return alive * self.move(animal, occ, old, new, length) * (recovery != "1")
        if recovery in (None, "."):
            return 1 - alive
        found = self.chance("r", animal, occ, old)
        return (1 - alive) * (found if recovery == "1" else 1 - found)

    def probability(self, animal, ch, lost):
        codes = ch.split(",") if "," in ch else list(ch)
        dead = [None] * len(codes)
        if self.model == "MSLD":
            codes, dead = [*codes[::2], "0"], codes[1::2]
        seen = [t for t, code in enumerate(codes) if code not in "0."]
        seen += [t + 1 for t, code in enumerate(dead) if code == "1"]
        end = max(seen) + 1 if lost else len(codes)
        if self.model == "JS":
            rows = [self.rows["pent", animal, occ][0] for occ in range(2, len(codes) + 1)]
            pent = np.array([1, *(math.exp(row["x"]) for row in rows)])
            starts = [
                (t, "1", share * self.observe(animal, t + 1, "1", codes[t]))
                for t, share in enumerate(pent / pent.sum())
                if t <= min(seen, default=t)
            ]
        else:
            t = seen[0]
            starts = [(t, s, self.release(animal, t + 1, s, codes[t])) for s in self.live]
        total = 0
        for start, state, weight in starts:
            for path in itertools.product([*self.live, "dead"], repeat=end - start - 1):
                chance = weight
                for t, (old, new) in enumerate(itertools.pairwise([state, *path]), start + 1):
                    chance = chance and chance * self.step(animal, t, old, new, dead[t - 1])
                    chance = chance and chance * self.observe(animal, t + 1, new, codes[t])
                total += chance
        return total

    def log_likelihood(self):
        total, data = 0, self.dp.data
        for row in data.itertuples():
            log_chance = math.log(self.probability(row.id, row.ch, row.freq < 0))
            total += abs(row.freq) * log_chance
            if row.freq == 0:
                f0 = math.exp(self.rows["N", row.id, None][0]["x"])
                group = data[(data.group == row.group) & (data.freq != 0)]
                caught = group.freq.abs().groupby(group.ch.str.index("1")).sum()
                total += f0 * log_chance + math.lgamma(caught.sum() + f0 + 1) - math.lgamma(f0 + 1)
                total -= sum(math.lgamma(u + 1) for u in caught)
        return total
