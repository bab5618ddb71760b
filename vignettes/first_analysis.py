# %% [markdown]
# # A first analysis: survival of ringed birds
#
# From capture histories, through a set of Cormack-Jolly-Seber models, to averaged estimates and
# plots. The birds are **simulated**: survival rises with body weight and falls in two flood years.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymarked as mk

data = mk.load_dataset("birds_simulated")
print(data.head())

# %% [markdown]
# `ch` has a character for each year, 1 if the bird was seen. `process_data` checks the histories,
# and the m-array shows when each year's releases were next seen.

# %%
dp = mk.process_data(data, model="CJS", begin_time=2011, groups=["sex"])
print(mk.m_array(dp))

# %% [markdown]
# `make_design_data` gives a frame each for survival (`Phi`) and detection (`p`). Any column can go
# in a formula, so add the floods as one.

# %%
ddl = mk.make_design_data(dp)
ddl.Phi["flood"] = ddl.Phi.time.isin([2012, 2015]).astype(int)

fit = mk.crm(dp, ddl, model_parameters={"Phi": "~flood + weight", "p": "~1"})
print(fit.summary())

# %% [markdown]
# ## A set of models
#
# Every formula for `Phi` is fitted with every one for `p`.

# %%
models = mk.create_model_list(
    Phi={
        "dot": "~1",
        "flood": "~flood",
        "flood_weight": "~flood + weight",
        "flood_weight_sex": "~flood + weight + sex",
        "time_weight": "~time + weight",
    },
    p={"dot": "~1", "sex": "~sex"},
)
fits = mk.crm_wrapper(models, dp, ddl, rank_by="AICc")
print(fits.model_table[["npar", "AICc", "DeltaAICc", "weight"]].round(2))
print(mk.lr_test(fits["Phi.flood.p.dot"], fits["Phi.flood_weight.p.dot"]))

# %% [markdown]
# Averages over the models have standard errors that allow for not knowing which is right. `newdata`
# needs each variable that any of them uses.

# %%
years = pd.DataFrame({"time": range(2011, 2018), "sex": "F", "weight": 0})
years["flood"] = years.time.isin([2012, 2015]).astype(int)
print(fits.average("Phi", years).round(3))

# %% [markdown]
# ## Plots
#
# Survival against weight, and a bird's chance of living from 2011 to the end of each year.

# %%
weights = pd.DataFrame({"weight": np.linspace(-5, 5)}).merge(years[["flood"]].head(2), how="cross")
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
fit.plot("Phi", x="weight", by="flood", newdata=weights, ax=left)

alive = fit.cumulative_survival(years)
right.plot(years.time + 1, alive.estimate, "o-")
right.fill_between(years.time + 1, alive.lcl, alive.ucl, alpha=0.2)
right.set(xlabel="year", ylabel="alive since 2011")
plt.show()
