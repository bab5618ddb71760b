# %% [markdown]
# # Grey seals: individual differences in breeding
#
# 200 females are followed over 30 winters, with 5 to 7 weekly searches in each. A female is on the
# island only if she breeds (B), and then only for part of the season, so a winter with no sighting
# may or may not have been skipped (N). The open robust design tells these apart. The seals are
# **simulated**, and their true values are the estimates of a paper on the seals of Sable Island,
# which introduced this model.
#
# It takes a few minutes, and needs pymarked installed with `python -m pip install ".[bayes]"`.

# %%
import matplotlib.pyplot as plt
import numpy as np

import pymarked as mk

samples = np.resize([6, 5, 7], 30)
dp = mk.process_data(
    mk.load_dataset("grey_seals_simulated"),
    model="MSORD",
    begin_time=1989,
    initial_ages=5,
    time_intervals=np.diff(np.arange(30).repeat(samples)),
    model_options={"experience": 4},
)

# %% [markdown]
# Intervals of 0 join the searches of one winter. `experience` counts a female's pups, up to 4, in
# the hidden state, so pups in winters when she was missed count too. We follow each female from her
# first sighting onward and estimate survival; the paper uses only her first to last
# sighting, which `"window": "sightings"` in `model_options` reproduces.
#
# The move to N is found by subtraction from both states, so `Psi` is the chance of breeding. `herd`
# is a trend that stands for herd size, and `A` is scaled age. The standard deviations mix slowest,
# and a warning would name any with too few effective draws. For a paper, run four chains.

# %%
ddl = mk.make_design_data(dp, {"Psi": {"subtract_stratum": {"B": "N", "N": "N"}}})
ddl.Psi["herd"] = (ddl.Psi.Time - 14) / 8.5
ddl.Psi["A"] = (ddl.Psi.Age - 18) / 8
formula = "~-1 + stratum + herd + A + I(A^2) + factor(experience) + (1 + herd|id) + (1|time)"
priors = {
    "Psi.stratumB": mk.Prior.beta(8, 2),
    "Psi.stratumN": mk.Prior.beta(8, 2),
    "p": mk.Prior.beta(6, 3),
    "phi": mk.Prior.beta(6, 3),
    "sd": mk.Prior.uniform(0, 5),
    "correlation": mk.Prior.uniform(-1, 1),
}
posterior = mk.crm_bayes(
    dp,
    ddl,
    model_parameters={"Psi": formula},
    priors=priors,
    chains=2,
    tune=400,
    draws=2500,
    seed=1,
)
print(posterior.summary().drop(columns=["hdi_low", "hdi_high", "ess_tail"]).round(3).to_string())

# %% [markdown]
# The truth is 2.10 and 1.08 for the two states (chances of 0.891 and 0.747) and 0.522 for the herd.
# Females differ by 1.065, their slopes by 0.629, with a correlation of 0.307. The herd grew as
# these five cohorts aged, so the two effects are hard to tell apart and each is uncertain.

# %%
print(posterior.variance_components().round(2).to_string())

# %%
effects = posterior.random_effects().query("by == 'id'")
effects = effects.pivot(index="level", columns="column", values="estimate")
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(effects["(Intercept)"], effects["herd"], ".")
left.set(xlabel="a female's tendency to breed", ylabel="her response to the herd")
mk.lifetime_success(posterior, {"B": 1}, draws=20, seed=1).plot(right)
plt.show()
