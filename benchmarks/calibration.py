"""By simulation: the size and power of gof, coverage near a boundary, and the bias of a window."""

import numpy as np
import pandas as pd
from scipy.special import logit

import pymarked as mk

CASES = {
    "true CJS": ("CJS", {"Phi": 1, "p": 0}),
    "transients": (mk.transient_model(), {"tau": logit(0.25), "Phi": 1, "p": 0}),
    "trap-happy": (mk.trap_dependence_model(), {"Phi": 1, "p": [-0.4, 0.8]}),
    "true multistate": ("MSCJS", {"S": 1, "p": 0, "Psi": -1}),
}


def releases(each, occasions, codes="1"):
    ch = ["0" * t + c + "0" * (occasions - t - 1) for t in range(occasions - 1) for c in codes]
    return pd.DataFrame({"ch": ch, "freq": each})


def rejections(seed, case):
    model, truth = CASES[case]
    multi = model == "MSCJS"
    data = mk.sim_hmm(
        releases(200, 7, "AB" if multi else "1"), model=model, initial=truth, seed=seed
    )
    tests = mk.gof(mk.process_data(data, "MSCJS" if multi else "CJS")).set_index("test")
    p = pd.concat([tests.p_value, tests.p_signed.dropna().add_suffix(" signed")])
    return pd.DataFrame({"truth": 0, "estimate": 1.0 * (p < 0.05)})


def near_a_boundary(seed, Phi):
    data = mk.sim_hmm(releases(15, 5), initial={"Phi": logit(Phi), "p": 0}, seed=seed)
    fit = mk.crm(data)
    both = {"profile": mk.profile(fit, "Phi").table, "Wald": fit.reals["Phi"]}
    return pd.concat(both).droplevel(1).assign(truth=Phi)


def window(seed, years):
    design = {"model": "MSORD", "time_intervals": np.diff(np.arange(years).repeat(4))}
    design["design_parameters"] = {"Psi": {"subtract_stratum": {"B": "N", "N": "N"}}}
    truth = {"S": 0.9, "Psi": [0.8, 0.5], "gamma": 0.6, "phi": 0.7, "p": 0.5}
    start, formulas = (
        pd.DataFrame({"ch": ["B".ljust(4 * years, "0")], "freq": 300}),
        {"Psi": "~-1+stratum"},
    )
    initial = {name: logit(value) for name, value in truth.items()}
    data, tables = mk.sim_hmm(start, None, formulas, initial=initial, seed=seed, **design), []
    for name in ("open", "sightings"):
        reals = mk.crm(data, None, formulas, model_options={"window": name}, **design).reals
        table = pd.concat([reals["Psi"].query("tostratum == 'B'"), reals["p"], reals["gamma"]])
        labels = [f"{name}: {x}" for x in ("breeding again", "breeding after a gap", "p", "gamma")]
        tables.append(
            table.assign(truth=[*truth["Psi"], truth["p"], truth["gamma"]]).set_axis(labels)
        )
    return pd.concat(tables)


def main():
    def run(function, designs, replicates, columns):
        summary = mk.simulation_study(function, designs, replicates, seed=1, progress=False).summary
        print(summary[[*designs, "quantity", "replicates", *columns]].round(3).to_string(), "\n")

    print("With a truth of 0, the bias is the share of tests that reject at 5%.")
    run(rejections, {"case": list(CASES)}, 1000, ["bias"])
    run(near_a_boundary, {"Phi": [0.9, 0.95, 0.98]}, 500, ["coverage"])
    run(window, {"years": [10, 30]}, 100, ["truth", "bias", "bias_se", "coverage"])


if __name__ == "__main__":
    main()
