# %% [markdown]
# # Population growth: Pradel's models
#
# Is a population rising or falling, and is that down to survival or to recruitment? Pradel's
# models answer from capture histories alone, without estimating how many animals there are. These
# owls are **simulated**: two forests, surveyed in 11 of 12 years. Survival is 0.85 in both.
# Recruitment is higher in the old forest than in the logged one, and after a good year for mice.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import pymarked as mk

data = mk.load_dataset("owls_simulated")
# On lists, * repeats and + joins. `**study` passes each entry as a named argument.
study = {"groups": ["forest"], "begin_time": 2008, "time_intervals": [1] * 4 + [2] + [1] * 5}
dp = mk.process_data(data, model="Pradrec", **study)
print(dp)

# %% [markdown]
# The model takes marked and unmarked owls to be equally easy to find. Transients or a response to
# capture would break that and bias growth, so test for them first. Here the overall test passes,
# and one component fails by chance.

# %%
print(mk.gof(dp).query("group.isna()")[["test", "statistic", "df", "p_value"]].round(3))

# %% [markdown]
# `Pradrec` has survival `Phi`, detection `p`, and recruitment `f`: the new owls for each one
# present. Rates are per year, and each interval goes under the year in which it starts. `mice` is
# an index of prey in that year.

# %%
mice = pd.DataFrame(
    {
        "time": [2008, 2009, 2010, 2011, 2012, 2014, 2015, 2016, 2017, 2018],
        "mice": [0.4, -1.1, 1.3, -0.2, 0.1, -1.4, 0.9, 1.5, -0.7, -0.8],
    }
)
ddl = mk.make_design_data(dp)
ddl.f = mk.merge_design_covariates(ddl.f, mice)

models = mk.create_model_list(Phi=["~1", "~forest"], f=["~1", "~forest", "~forest + mice"])
fits = mk.crm_wrapper(models, dp, ddl)
print(fits.model_table[["model", "npar", "DeltaAIC", "weight"]].round(2))
fit = fits.best

# %% [markdown]
# `derived` gives three views of each interval. **Growth** is survival plus recruitment, and is 1 in
# a steady population. **Seniority** is the share of a year's owls that were there the year before,
# and so the share of growth that is owed to survival. Rows with no group are both forests together.

# %%
figure, axes = plt.subplots(3, 1, figsize=(8, 8), sharex=True, layout="constrained")
for name, ax in zip(["growth", "recruitment", "seniority"], axes, strict=True):
    fit.plot(name, ax=ax)
axes[0].axhline(1, color="grey", linestyle="--", linewidth=0.8)
plt.show()

# %% [markdown]
# Good and bad years hide the trend. The mean growth is the steady yearly rate that would lead from
# the first year's numbers to the last's. Look at whether its interval holds 1. That of the long-run
# growth is wider, since it asks whether the rise or fall was more than chance births and deaths.

# %%
derived = fit.derived()
print(derived[derived.time.isna()].dropna(axis=1, how="all").round(3))
fit.plot("mean_growth")
plt.show()

# %% [markdown]
# To put a formula on growth itself, use `Pradlambda`. Its likelihood is the same, so AIC compares
# it with the fits above. Here we test whether the logged forest is steady, by fixing its growth.

# %%
growth_dp = mk.process_data(data, model="Pradlambda", **study)
growth_ddl = mk.make_design_data(growth_dp)
free = mk.crm(growth_dp, growth_ddl, model_parameters={"Lambda": "~forest"})
print(free.predict("Lambda").round(3))

growth_ddl.Lambda.loc[growth_ddl.Lambda.forest == "logged", "fix"] = 1
steady = mk.crm(growth_dp, growth_ddl)
print(mk.lr_test(steady, free).round(4))

# %% [markdown]
# Last, see whether the best model expects what was seen. The points for "first seen" are the new
# owls of each year and forest, which test the formula for recruitment. `mk.bootstrap_gof(fit)`
# puts a p-value on this plot.

# %%
mk.plot_sightings(fit)
plt.show()
