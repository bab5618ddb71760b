# %% [markdown]
# # Ring recoveries with live sightings
#
# Gulls are ringed at one colony from 2015 to 2022, as chicks or as adults. Some are caught there
# again, some have their rings read in winter anywhere along the coast, and some are found dead.
# They are **simulated**: survival is 0.55 in the first year and 0.85 after it. Each year a quarter
# of the birds at the colony leave it, and a tenth of those away come back.
#
# A history has two slots for each year. The first is 1 for a capture at the colony. The second is 1
# if the bird was found dead before the next summer, or 2 if it was seen alive.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import pymarked as mk

gulls = mk.load_dataset("gulls_simulated")
print(gulls.sample(5, random_state=1))

# %% [markdown]
# We will fit four models that use more and more of these records. Each has one survival for the
# first year of life and another for later years, so one function can prepare them all.


# %%
def prepare(data, model):
    dp = mk.process_data(
        data,
        model=model,
        begin_time=2015,
        groups="ringed_as",
        age_var="ringed_as",
        initial_ages={"chick": 0, "adult": 1},
    )
    ddl = mk.make_design_data(dp)
    for frame in ddl.values():
        frame["stage"] = frame.Age.map(lambda age: "first year" if age < 1 else "adult")
    return dp, ddl


# %% [markdown]
# ## Recaptures alone
#
# To a Cormack-Jolly-Seber model, a bird that has left the colony is as good as dead. It gives
# *apparent* survival, which is too low. The birds ringed in the last year say nothing here.
# `.str[::2]` keeps every second character from the first, which are the captures, and `*` passes
# the two results of `prepare` as two arguments.

# %%
captures = gulls.assign(ch=gulls.ch.str[::2])
captures = captures[captures.ch != "00000001"]
cjs = mk.crm(*prepare(captures, "CJS"), model_parameters={"Phi": "~stage"})
print(cjs.reals["Phi"].round(3))

# %% [markdown]
# ## Recoveries alone
#
# A ring can be found anywhere, so recoveries give true survival. A national ringing scheme would
# hold just this: when each bird was ringed, and when it was found dead.


# %%
def ringed_and_found(ch):
    ringed = ch[::2].index("1")
    live = ["1" if year == ringed else "0" for year in range(len(ch) // 2)]
    dead = ch[1::2].replace("2", "0")
    return "".join(caught + found for caught, found in zip(live, dead, strict=True))


dp, ddl = prepare(gulls.assign(ch=gulls.ch.map(ringed_and_found)), "Recovery")
print(mk.m_array(dp, by_group=True))
recovery = mk.crm(dp, ddl, model_parameters={"S": "~stage"})
print(recovery.reals["S"].round(3))

# %% [markdown]
# The fit tests take each group as if age did not matter. The chicks fail the test of *direct*
# recoveries, because many die in their first year. That is why survival needs its two stages.
# The adults' low p-value in that test is chance: their signed statistic `z` shows no direction, and
# their overall test passes.

# %%
print(mk.gof(dp)[["test", "group", "statistic", "df", "p_value", "z"]].round(3))

# %% [markdown]
# ## Both together: Burnham's model
#
# This splits apparent survival into true survival `S` and fidelity `F`. It takes leaving to be
# permanent, which is not quite true of these gulls, so `F` comes out above the true 0.75.

# %%
unsighted = gulls.assign(ch=gulls.ch.str.replace("2", "0"))
burnham = mk.crm(*prepare(unsighted, "Burnham"), model_parameters={"S": "~stage"})
print(burnham.reals["S"].round(3), burnham.reals["F"].round(3), sep="\n")

# %% [markdown]
# ## With the sightings: Barker's model
#
# `R` is the chance that a survivor is seen between summers, and `RPrime` that a bird is seen before
# it dies unreported. `FPrime` is the chance that a bird which was away comes back.

# %%
dp, ddl = prepare(gulls, "Barker")
barker = mk.crm(dp, ddl, model_parameters={"S": "~stage"})
print(pd.concat(dict(barker.reals)).droplevel(1).round(3))

# %% [markdown]
# Do birds really come back? Fixing `FPrime` to 0 makes leaving permanent.

# %%
ddl.FPrime["fix"] = 0.0
permanent = mk.crm(dp, ddl, model_parameters={"S": "~stage"})
both = mk.ModelSet({"some return": barker, "none return": permanent}, rank_by="AICc")
print(both.model_table.drop(columns="model").round(2))

# %% [markdown]
# ## What each sort of record adds
#
# Recaptures alone are precise but wrong, and recoveries alone are right but vague. The sightings,
# which cost least to collect, narrow the intervals most.

# %%
survival = {
    "Recaptures (CJS)": cjs.reals["Phi"],
    "Recoveries": recovery.reals["S"],
    "Both (Burnham)": burnham.reals["S"],
    "With sightings (Barker)": barker.reals["S"],
}
table = pd.concat(survival, names=["records"]).reset_index("records")
figure, axes = plt.subplots(1, 2, sharey=True, figsize=(8, 3), layout="constrained")
for ax, (stage, truth) in zip(axes, {"first year": 0.55, "adult": 0.85}.items(), strict=True):
    own = table[table.stage == stage]
    ax.axvline(truth, color="grey", linestyle="--", label="truth")
    ax.hlines(own.records, own.lcl, own.ucl, color="black")
    ax.plot(own.estimate, own.records, "ko")
    ax.set(xlabel=f"{stage} survival")
axes[0].invert_yaxis()
axes[1].legend(frameon=False, loc="center left")
plt.show()
