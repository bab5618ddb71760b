# %% [markdown]
# # Belugas: calf survival from calves of uncertain age
#
# In the model of Himes Boor et al. (2023) only adults are identified. Their calves are missed about
# half the time, and when seen get a label such as `J1-`, "one year old or younger". The 471 whales
# here are **simulated** from the paper's estimates.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import pymarked as mk

model = mk.beluga_model()
print(model, *model.codes[:18])
model.plot()
plt.show()

# %%
data = mk.load_dataset("belugas_simulated")
fit = mk.crm(data, model=model)
rates = ["Sn", "Sb", "psiN", "psiB", "pN", "pBn", "pBc", "deltaYc", "deltaC"]
table = pd.concat([fit.reals[name] for name in rates]).set_axis(rates).drop(columns="fixed")
table["simulated"] = [0.931, 0.962, 0.072, 0.279, 0.456, 0.715, 0.672, 0.546, 0.473]
print(table.round(3))

# %% [markdown]
# `Sy` and `phiC` are calf survival given that the mother lives. `derived` has them with her death
# included (0.926 and 0.492 in the simulation), and the inter-birth interval. The paper's formula
# for it, `1 / psiB + 1`, is the "simple" one: it overlooks that a mother who keeps two calves must
# wait longer.

# %%
print(fit.derived().dropna(axis=1).round(3))

# %% [markdown]
# ## The posterior
#
# The paper's priors, uniform and flat Dirichlet, are the defaults. This needs the extra `bayes`.

# %%
posterior = mk.crm_bayes(data, model=model, tune=400, seed=1)
print(pd.concat([posterior.reals[name] for name in rates]).set_axis(rates).round(3))
print(posterior.derived().dropna(axis=1).round(3))

# %% [markdown]
# ## Another species
#
# For each age from 0, say how a young is labelled; the last entry is for that age or older. An
# entry is a label, or `(parameter, entry with that probability, entry otherwise)`. Here a bear's
# cubs are always told from older young, whose age is known with probability `aged`.

# %%
bear = mk.offspring_age_model(["cub", ("aged", "yearling", "older"), ("aged", "two", "older")])
print(bear.matrices()["observation"].loc["Bc1"])
