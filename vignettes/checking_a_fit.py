# %% [markdown]
# # From a misfitting, confounded model to a sound one
#
# These warblers are **simulated**. Residents survive at 0.65 a year, but 35% of newly ringed birds
# are only passing through. Suppose that we did not know.

# %%
import matplotlib.pyplot as plt

import pymarked as mk

dp = mk.process_data(mk.load_dataset("warblers_simulated"))
first = mk.crm(dp, model_parameters={"Phi": "~time", "p": "~time"})
print(first.reals["Phi"].round(2))

# %% [markdown]
# ## Is everything estimable?
#
# No. The data show only the product of the last survival and the last detection, so neither has a
# standard error. `derive` gives one for the product; `lambda reals:` is R's `function(reals)`, and
# `.iloc[-1]` is the last value.

# %%
print(f"{first.rank} of {first.npar} estimable")
print(first.diagnose().query("kind == 'real'").to_string())
print(first.derive(lambda reals: reals["Phi"].estimate.iloc[-1] * reals["p"].estimate.iloc[-1]))

# %% [markdown]
# ## Does it fit?
#
# No again, and the test that fails says why. Raising the variances by c-hat would only hide it:
# these survival estimates are too low, not just too precise.

# %%
tests = mk.gof(dp)
print(tests[["test", "statistic", "df", "p_value", "z"]].round(3))
print(tests.reading[0])

# %% [markdown]
# ## A sound model
#
# Allow for transients, and let survival be constant, which also ends the confounding. Twenty starts
# show whether there are other optima, and the bootstrap tests the new model.

# %%
transients = mk.transient_model()
fit = mk.crm(dp.data, model=transients, model_parameters={"p": "~time"}, starts=20, seed=1)
print(fit.optima[["neg2lnl", "starts", "converged"]])
print(mk.ModelSet({"first": first, "transients": fit}, count_by="rank").model_table.round(1))
check = mk.bootstrap_gof(fit, 100, seed=1)
print(check.round(2))

# %% [markdown]
# Carry any overdispersion that remains into the intervals. Profile intervals are the safest near 0
# or 1.

# %%
fit = fit.with_c_hat(max(1, check.c_hat))
print(mk.profile(fit, "Phi"), mk.profile(fit, "tau"), sep="\n")
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
mk.plot_sightings(fit, ax=left)
mk.profile(fit, "p").plot(right)
plt.show()
