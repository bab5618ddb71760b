# %% [markdown]
# # Sea lions: survival, movement and tag loss
#
# The multivariate-state analysis of Johnson, Laake, Melin and DeLong (2016). Pups were branded and
# double-tagged on San Miguel Island (S) in 1996, and looked for there and on Año Nuevo Island (A)
# for 18 years. A code such as `S+u` gives the area, then the left and right tag: present (+), lost
# (-) or not recorded (u).
#
# It runs offline on simulated sea lions. For the real ones pass `--real`, or in a notebook set
# `REAL = True`. As a script it saves its figures in the folder `--out`.

# %%
import argparse
import sys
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
print(f"{source}: {len(data)} sea lions.", "" if REAL else "Pass --real for the paper's.")


def finish(figure, name, title):
    figure.suptitle(f"{title} ({source.lower()})")
    if not in_notebook:
        options.out.mkdir(parents=True, exist_ok=True)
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
# `crm` warns, as expected. In some years every animal present in an area was seen, so detection is
# estimated at 1 and its coefficients run to infinity. The other standard errors are unharmed.

# %%
formulas = {
    "Phi": "~sex*bs(Age) + pup:weight + area",
    "p": "~time*area",
    "delta": "~-1 + obs.ltag.u*obs.rtag.u",
    "Psi": "~-1 + AtoS:sex + AtoS:sex:bs(Age) + StoA:sex + StoA:sex:bs(Age)"
    " + I(lpm+rpm) + I(lpm+rpm):Age + lpm:rpm",
}
fit = mk.crm(dp, ddl, model_parameters=formulas)
print(fit.summary())

# %% [markdown]
# ## Odds ratios

# %%
meanings = {
    "delta.obs.ltag.u:obs.rtag.u": "missing the second tag, given the first was missed",
    "Psi.I(lpm + rpm):Age": "losing a tag, per year of age",
    "Psi.lpm:rpm": "losing a tag, given the other is lost that year",
}
odds = np.exp(pd.concat([fit.params, fit.conf_int()], axis=1).loc[list(meanings)])
odds = odds.set_axis(["odds ratio", "lcl", "ucl"], axis=1).rename(index=meanings)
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

print("\nBoth tags lost, by age reached")
print(course.loc["both lost"].loc["F"].loc[4:10].round(3).to_string())
share = course.loc["on San Miguel"].loc["F"].estimate.loc[5:].mean()
print(f"\nMean share of females on San Miguel from age 5: {share:.2f}")
if not in_notebook:
    print(f"The figures are in {options.out.resolve()}")
