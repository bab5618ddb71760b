# %% [markdown]
# # Sea lions: survival, movement and tag loss
#
# The multivariate-state analysis of Johnson, Laake, Melin and DeLong (2016). Pups were branded and
# double-tagged on San Miguel Island (S) in 1996, and looked for there and on Año Nuevo Island (A)
# for 18 years. A code such as `S+u` gives the area, then the left and right tag: present (+), lost
# (-) or not recorded (u).
#
# It runs offline on simulated sea lions. For the real ones pass `--real`, or in a notebook set
# `REAL = True`. As a script it saves its figures and full table in the folder `--out`.

# %%
import argparse
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymarked as mk

parser = argparse.ArgumentParser(description="The sea lion analysis of Johnson et al. (2016).")
parser.add_argument("--real", action="store_true", help="download and use the real data")
parser.add_argument("--out", type=Path, default=Path("figures"), help="the folder for figures")
in_notebook = "ipykernel" in sys.modules
options = parser.parse_args([] if in_notebook else None)
REAL = options.real

data = mk.load_dataset("sealions" if REAL else "sealions_simulated")
source = "Real data" if REAL else "Simulated data"
if not in_notebook:
    options.out.mkdir(parents=True, exist_ok=True)
print(f"{source}: {len(data)} sea lions, branded and double-tagged as pups, followed for 18 years.")
if not REAL:
    print("They mimic the study of Johnson et al. (2016). Pass --real for its own data.")


def finish(figure, name, title):
    figure.suptitle(f"{title} ({source.lower()})")
    if not in_notebook:
        figure.savefig(options.out / f"sea_lions_{name}.png", dpi=120)


def panels(columns):
    return plt.subplots(1, columns, figsize=(2 + 4 * columns, 4), sharey=True, layout="constrained")


# %% [markdown]
# ## Design data
#
# Each parameter has an ordinary data frame. New columns become variables for formulas, and `fix`
# holds values that are known: Año Nuevo was not surveyed in the last year, and a lost tag does not
# come back.

# %%
labels = {"area": ["A", "S"], "ltag": ["+", "-", "u"], "rtag": ["+", "-", "u"]}
dp = mk.process_data(data, model="mvmscjs", strata_labels=labels)
ddl = mk.make_design_data(dp)
Phi, p, delta, Psi = ddl.Phi, ddl.p, ddl.delta, ddl.Psi

Phi["pup"] = (Phi.Age == 0).astype(int)
p.loc[(p.Time == 17) & (p.area == "A"), "fix"] = 0
delta["obs.ltag.u"] = (delta["obs.ltag"] == "u").astype(int)
delta["obs.rtag.u"] = (delta["obs.rtag"] == "u").astype(int)
Psi.loc[(Psi.ltag == "-") & (Psi.toltag == "+"), "fix"] = 0
Psi.loc[(Psi.rtag == "-") & (Psi.tortag == "+"), "fix"] = 0
Psi["AtoS"] = ((Psi.area == "A") & (Psi.toarea == "S")).astype(int)
Psi["StoA"] = ((Psi.area == "S") & (Psi.toarea == "A")).astype(int)
Psi["lpm"] = ((Psi.ltag == "+") & (Psi.toltag == "-")).astype(int)
Psi["rpm"] = ((Psi.rtag == "+") & (Psi.tortag == "-")).astype(int)

# %% [markdown]
# ## The fit
#
# The paper gives detection its own value for every year and island. In some of those, all the
# animals present were seen, or none, so the estimate is 1 or 0 and has no standard error. `crm`
# would warn of that. Here it is expected, so we silence that one warning and count those values
# instead.

# %%
formulas = {
    "Phi": "~sex*bs(Age) + pup:weight + area",
    "p": "~time*area",
    "delta": "~-1 + obs.ltag.u*obs.rtag.u",
    "Psi": "~-1 + AtoS:sex + AtoS:sex:bs(Age) + StoA:sex + StoA:sex:bs(Age)"
    " + I(lpm+rpm) + I(lpm+rpm):Age + lpm:rpm",
}
warnings.simplefilter("ignore", mk.EstimabilityWarning)
fit = mk.crm(dp, ddl, model_parameters=formulas, progress=False)

detection = fit.reals["p"].query("not fixed")
print("\nFitted: survival, movement between two islands, tag loss and detection.")
print(f"  {fit.npar} coefficients; -2lnL {fit.neg2lnl:.1f}; converged: {fit.converged}.")
print(f"  Detection is estimated at 0 or 1 in {detection.se.isna().sum()} island-years.")
print("  The intervals below take those values as known, so they may be a little narrow.")

# %% [markdown]
# The full table has every coefficient, on the logit scale.

# %%
if in_notebook:
    print(fit.summary())
else:
    (options.out / "sea_lions_summary.txt").write_text(str(fit.summary()), encoding="utf-8")

# %% [markdown]
# ## Odds ratios
#
# The paper reports these three. The last is huge and vague, because losing both tags in one year is
# common while losing just one is rare. Its lower limit is enough to show that the two losses are
# not independent.

# %%
meanings = {
    "delta.obs.ltag.u:obs.rtag.u": "missing the second tag, given the first was missed",
    "Psi.I(lpm + rpm):Age": "losing a tag, per year of age",
    "Psi.lpm:rpm": "losing a tag, given the other is lost that year",
}
odds = np.exp(pd.concat([fit.params, fit.conf_int()], axis=1).loc[list(meanings)])
odds = odds.set_axis(["odds ratio", "lcl", "ucl"], axis=1).rename(index=meanings)
if in_notebook:
    print(odds.round(2).to_string())

# %% [markdown]
# ## Recording tags, and detection (Figures 1 and A.1)

# %%
recorded = fit.predict("delta", pd.DataFrame({"stratum": ["S++"]}))
names = {"S++": "Obs/Obs", "S+u": "Obs/Unk", "Su+": "Unk/Obs", "Suu": "Unk/Unk"}
status = recorded["obs.stratum"].astype(str).map(names)
figure, ax = panels(1)
ax.bar(status, recorded.estimate, color="lightsteelblue")
ax.vlines(status, recorded.lcl, recorded.ucl, color="black")
ax.set(xlabel="Tag status (left/right)", ylabel="Probability")
finish(figure, "1", "Recording of tags")

figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
fit.plot("p", x="time", by="area", ax=ax).set(xlabel="Occasion", ylabel="Detection")
finish(figure, "A1", "Detection by area")

# %% [markdown]
# ## Survival of pups and of older animals (Figures 2 and 3)

# %%
pups = pd.concat(
    pd.DataFrame({"sex": sex, "weight": np.linspace(weight.min(), weight.max())})
    for sex, weight in data.groupby("sex", observed=True).weight
)
figure, ax = panels(1)
fit.plot("Phi", "weight", "sex", newdata=pups.assign(Age=0, pup=1, area="S"), ax=ax)
ax.set(xlabel="Mass anomaly (kg)", ylabel="Survival")
finish(figure, "2", "Pup survival on San Miguel")

older = pd.MultiIndex.from_product([["A", "S"], range(1, 18)], names=["area", "Age"]).to_frame()
figure, axes = panels(2)
for ax, sex in zip(axes, "FM", strict=True):
    fit.plot("Phi", "Age", "area", newdata=older.assign(sex=sex, pup=0, weight=0), ax=ax)
    ax.set(title=f"sex {sex}", ylabel="Survival")
finish(figure, "3", "Annual survival after the first year")

# %% [markdown]
# ## Movement, occupancy, survivorship and double tag loss (Figures A.2, 4 and 5)
#
# These are functions of many real parameters. `derive` takes such a function and, like the paper,
# finds its interval from normal draws of the coefficients. `newdata` lays the values out by sex,
# age and state, so that they reshape into transition matrices. Survivorship is for pups of average
# mass.

# %%
states = list(Psi.stratum.cat.categories)
on_miguel = np.array([state[0] == "S" for state in states])
tagless = np.array([state[1:] == "--" for state in states])
grid = pd.MultiIndex.from_product([["F", "M"], range(18), states], names=["sex", "Age", "stratum"])
grid = grid.to_frame(index=False)
survival_grid = grid.assign(area=grid.stratum.str[0], pup=1 * (grid.Age == 0), weight=0)
quantities = ["S to A", "A to S", "on San Miguel", "alive", "both lost", "both lost that year"]
index = pd.MultiIndex.from_product([quantities, ["F", "M"], range(1, 19)])


def life_course(reals):
    move = reals["Psi"].estimate.to_numpy().reshape(2, 18, 8, 8)
    survive = reals["Phi"].estimate.to_numpy().reshape(2, 18, 8, 1)
    where = living = np.eye(8)[[states.index("S++")]]
    if_alive, alive = [], []
    for age in range(18):
        where, living = where @ move[:, age], living @ (survive[:, age] * move[:, age])
        if_alive.append(where[:, 0])
        alive.append(living[:, 0].sum(axis=1))
    if_alive = np.stack(if_alive, axis=1)
    curves = [
        move[:, :, states.index("S++")] @ ~on_miguel,
        move[:, :, states.index("A++")] @ on_miguel,
        if_alive @ on_miguel,
        np.stack(alive, axis=1),
        if_alive @ tagless,
        np.diff(if_alive @ tagless, prepend=0),
    ]
    return pd.Series(np.ravel(curves), index)


course = fit.derive(life_course, {"Psi": grid, "Phi": survival_grid}, method="draws", seed=1)


def band(ax, quantity, sex, label, line="-"):
    rows = course.loc[quantity].loc[sex]
    (drawn,) = ax.plot(rows.index, rows.estimate, line, label=label)
    ax.fill_between(rows.index, rows.lcl, rows.ucl, color=drawn.get_color(), alpha=0.2, lw=0)
    ax.set(xlabel="Age reached", ylabel="Probability", xticks=range(0, 19, 3))
    ax.legend()


for name, title, lines in (
    ("A2", "Annual movement between the islands", {"S to A": "-", "A to S": "-"}),
    ("4", "Occupancy of San Miguel, and survivorship", {"on San Miguel": "-", "alive": "--"}),
):
    figure, axes = panels(2)
    for ax, sex in zip(axes, "FM", strict=True):
        ax.set_title(f"sex {sex}")
        for quantity, line in lines.items():
            band(ax, quantity, sex, quantity, line)
    finish(figure, name, title)

figure, (above, below) = plt.subplots(2, figsize=(6, 6), layout="constrained")
band(above, "both lost", "F", "by this age")
band(below, "both lost that year", "F", "at this age")
finish(figure, "5", "Loss of both tags")

# %% [markdown]
# ## The findings

# %%
at_ages = pd.DataFrame({"sex": list("FFM"), "Age": [0, 5, 5], "pup": [1, 0, 0]})
survival = fit.predict("Phi", at_ages.assign(weight=0, area="S"))
findings = {
    "Survival of a female pup on San Miguel": survival.iloc[0],
    "Annual survival there at age 5, females": survival.iloc[1],
    "Annual survival there at age 5, males": survival.iloc[2],
    "Share that has lost both tags by age 5": course.loc["both lost", "F", 5],
    "Share that has lost both tags by age 9": course.loc["both lost", "F", 9],
}
print("\nFindings, with 95% intervals:")
for finding, row in findings.items():
    print(f"  {finding:<42}{row.estimate:.2f} ({row.lcl:.2f} to {row.ucl:.2f})")
share = course.loc["on San Miguel"].loc["F"].estimate.loc[5:].mean()
print(f"  From age 5, {share:.0%} of the living females are on San Miguel in an average year.")
if not in_notebook:
    print(f"\nSeven figures and the full table (sea_lions_summary.txt): {options.out.resolve()}")
