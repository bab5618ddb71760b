# %% [markdown]
# # Senescence, with good and bad years and shy animals
#
# These ibex are **simulated**: 1,200 kids, marked and resighted from 1996 to 2020. Survival rises
# over the first years of life, levels off, and falls after the age of six. Some winters are harder
# than others, and some animals are easier to see. Suppose that we knew none of this.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

import pymarked as mk

dp = mk.process_data(mk.load_dataset("ibex_simulated"), begin_time=1996)

# %% [markdown]
# ## Let the data choose the curve
#
# `s(Age)` is a smooth curve of age. We need not say how much it bends: that is estimated, like the
# variance among years, `(1|time)`, and among animals, `(1|id)`. Knots are optional. They say where
# the curve can bend, and we put them close together over the first years, when change is quickest.

# %%
curve = "s(Age, knots=c(0, 1, 2, 4, 7, 10, 13, 18))"
fit = mk.crm(dp, model_parameters={"Phi": f"~{curve} + (1|time)", "p": "~(1|id)"})
print(fit.smooths().round(2))
print(fit.variance_components().round(2))

# %% [markdown]
# The curve has about five effective degrees of freedom (`edf`), where a straight line would have
# one. The true standard deviations are 0.4 for years and 0.9 for animals.
#
# ## The curve, and the years
#
# With no `time` among the new rows, the prediction is for a typical year. Hardly any animal
# lived beyond 16.

# %%
ages = pd.DataFrame({"Age": np.linspace(0, 16, 81)})
truth = expit(2.6 - 2 * np.exp(-ages.Age) - 0.035 * (ages.Age - 6).clip(lower=0) ** 2)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
fit.plot("Phi", newdata=ages, ax=left)
left.plot(ages.Age, truth, "k--", label="truth")
left.set(title="By age, in a typical year", ylabel="survival")
left.legend()
fit.plot("Phi", x="time", newdata=pd.DataFrame({"time": range(1996, 2020), "Age": 4}), ax=right)
right.set(title="By year, at age 4", ylabel="survival", xlabel="year")
plt.show()

# %% [markdown]
# ## How fast is the decline?
#
# Anything worked out from the curve gets an interval that allows for its uncertain shape.


# %%
def decline(reals):
    prime, old = reals["Phi"].estimate
    return {"fall in survival": prime - old, "ratio of mortality": (1 - old) / (1 - prime)}


print(fit.derive(decline, {"Phi": pd.DataFrame({"Age": [5, 12]})}, scale="log").round(2))

# %% [markdown]
# ## Would something simpler do?
#
# AIC counts a smooth by its effective degrees of freedom, so it can be ranked beside the usual
# guesses. To keep this quick, these fits leave out the random effects.

# %%
shapes = {"line": "~Age", "quadratic": "~Age + I(Age^2)", "smooth": f"~{curve}"}
fits = mk.crm_wrapper(mk.create_model_list(Phi=shapes), dp)
print(fits.model_table[["npar", "DeltaAIC", "weight"]].round(1))
