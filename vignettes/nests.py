# %% [markdown]
# # Does a fence help nests? Daily nest survival
#
# The share of found nests that fledge overstates success, because nests that fail early are never
# found. So we estimate the chance of surviving a day, and multiply it over the nesting period.
#
# These nests are **simulated**. They take 26 days from laying to fledging, and daily survival
# falls as they age. True success is 0.30 in the open and 0.52 behind a fence.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import pymarked as mk

visits = mk.load_dataset("nests_simulated")
print(visits.head(8))

# %% [markdown]
# ## From visits to nests
#
# The field table has a row for each visit, and an age from floating the eggs at the first. The
# result has RMark's columns, so if you already have those, start at the next step.

# %%
nests = mk.nests_from_visits(visits, id="nest", time="date", status="status", age="egg_age")
print(nests.head())
print("Apparent success:", (1 - nests.groupby("plot").Fate.mean()).round(2).to_dict())

# %% [markdown]
# ## Daily survival
#
# `NestAge` is each nest's age on each day, and `Time` is the day of the season.

# %%
dp = mk.process_data(nests, model="Nest", groups=["plot"])
models = mk.create_model_list(S=["~1", "~plot", "~plot + Time", "~plot + NestAge"])
fits = mk.crm_wrapper(models, dp, rank_by="AICc")
print(fits.model_table[["npar", "DeltaAICc", "weight"]].round(2))

# %%
fit = mk.crm(dp, model_parameters={"S": "~plot + NestAge"})
ax = fit.plot("S", x="NestAge")
ax.set_ylabel("daily survival")
plt.show()

# %% [markdown]
# ## Nest success
#
# Only you know how long the nesting period is, and the age at which it starts. Here a nest is of
# age 0 on the day it is laid.

# %%
print(mk.nest_success(fit, days=26, first_age=0).round(3))

# %% [markdown]
# Both are below the apparent success. By chance this sample is below the truth too, and the
# interval for open nests just misses it, as one in twenty will.
#
# MARK prints an "overall survival" that is easily taken for this. It is the product over **every
# day of the season**, far longer than any nest lasts. `derived()` has it for checking a ported
# analysis, under a name that says what it is. Do not report it as nest success. It would take nests
# to ages that none reaches, so here is that of a model without age.

# %%
ageless = mk.crm(dp, model_parameters={"S": "~plot"})
print(ageless.derived().dropna(axis=1).round(3))

# %% [markdown]
# ## The difference that the fence makes
#
# `derive` gives an interval for any function of the daily rates.

# %%
days = pd.MultiIndex.from_product([["fenced", "open"], range(26)], names=["plot", "NestAge"])


def gain(reals):
    success = reals["S"].groupby("plot", observed=True).estimate.prod()
    return success["fenced"] - success["open"]


print(fit.derive(gain, {"S": days.to_frame(index=False)}).round(3))
