# %% [markdown]
# # Abundance: a Jolly-Seber analysis
#
# The Jolly-Seber model (POPAN) also describes first captures, so it estimates how many animals were
# never caught. It assumes that marked and unmarked animals are equally easy to catch. These turtles
# are **simulated**: 700 females and 500 males, surveyed in 7 of 9 years.

# %%
import matplotlib.pyplot as plt

import pymarked as mk

data = mk.load_dataset("turtles_simulated")
dp = mk.process_data(
    data, model="JS", groups=["sex"], begin_time=2001, time_intervals=[1, 2, 1, 1, 2, 1]
)
print(dp)

# %% [markdown]
# `Phi` is survival per year, whatever the interval. `pent` is the share that enters before each
# occasion, and `N` the number never caught. Give `N` a value for each group.

# %%
models = mk.create_model_list(Phi=["~1", "~sex"], pent=["~1", "~time"], N="~sex")
fits = mk.crm_wrapper(models, dp)
print(fits.model_table[["model", "npar", "DeltaAIC", "weight"]].round(2))
fit = fits.best
print(fit.predict("Phi").round(3))
print(fit.predict("Phi", unit_scale=False).round(3))

# %% [markdown]
# `derived` gives the superpopulation, abundance and entrants. Rows with no group are totals. No
# interval falls below the number of animals caught.

# %%
derived = fit.derived()
print(derived.query("quantity == 'N_super'").dropna(axis=1, how="all").round())

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
fit.plot("N", ax=left)
fit.plot("entrants", ax=right)
plt.show()
