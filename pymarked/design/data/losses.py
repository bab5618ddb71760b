"""The chance that a capture ends in a loss, for models in which removals shape the population."""

import numpy as np
from scipy.special import chdtrc, expit, log_expit, logit, xlogy

from pymarked.design.data.study import Study
from pymarked.engine.arrays import Flags, Floats

# Losses are taken to depend on covariates only if they show it this clearly. Otherwise every model
# of the same data has the same chances.
_SURPRISING = 1e-3
# A ridge on standardised slopes keeps them finite where every animal beyond some size is removed.
_RIDGE = 0.01


def loss_chance(study: Study, covariates: Floats) -> Floats:
    """By animal and occasion, the share of its group's captures that were lost.

    Where a group's losses depend on the `covariates`, by animal and column, each occasion has a
    logistic regression on them instead.
    """
    weight, chance = np.abs(study.freq), np.zeros(study.times.shape)
    lost = (study.freq[:, None] < 0) & (study.histories.last[:, None] == np.arange(study.occasions))
    for group in np.unique(study.group[study.freq < 0]):
        members = study.group == group
        captures = weight[members, None] * study.histories.seen[members]
        standardised = _standardised(covariates[members], weight[members])
        chance[members] = _in_group(captures, lost[members], standardised)
    return chance


def _in_group(captures: Floats, lost: Flags, covariates: Floats) -> Floats:
    """`captures` is the number of animals that each id had caught, by id and occasion."""
    caught, removed = captures.sum(axis=0), (captures * lost).sum(axis=0)
    share = removed / caught.clip(1e-300)
    pooled = np.tile(share, (len(captures), 1))
    mixed = np.flatnonzero((share > 0) & (share < 1))
    if not (len(mixed) and covariates.shape[1]):
        return pooled
    regressed = pooled.copy()
    for t in mixed:
        regressed[:, t] = _regression(captures[:, t], lost[:, t], covariates, share[t])

    def log_likelihood(chance: Floats) -> float:
        return float(xlogy(captures, np.where(lost, chance, 1 - chance)).sum())

    deviance = 2 * (log_likelihood(regressed) - log_likelihood(pooled))
    return regressed if chdtrc(len(mixed) * covariates.shape[1], deviance) < _SURPRISING else pooled


def _standardised(covariates: Floats, weight: Floats) -> Floats:
    """Uncorrelated columns of mean 0 and variance 1 that span the same differences."""
    covariates = covariates[:, np.ptp(covariates, axis=0) > 1e-9]
    if not covariates.size:
        return covariates
    centred = covariates - np.average(covariates, axis=0, weights=weight)
    centred /= np.abs(centred).max(axis=0)
    variance, directions = np.linalg.eigh((centred.T * weight) @ centred / weight.sum())
    kept = variance > 1e-10 * variance[-1]
    return centred @ directions[:, kept] / np.sqrt(variance[kept])


def _regression(captures: Floats, lost: Flags, covariates: Floats, share: float) -> Floats:
    """The fitted chance of loss on one occasion, for animals that were not caught too."""
    from scipy.optimize import minimize

    design = np.column_stack([np.ones(len(lost)), covariates])
    ridge = np.append(0, np.full(covariates.shape[1], _RIDGE))

    def objective(beta: Floats) -> tuple[float, Floats]:
        eta = design @ beta
        value = ridge @ beta**2 / 2 - captures @ log_expit(np.where(lost, eta, -eta))
        return value, ridge * beta + (captures * (expit(eta) - lost)) @ design

    start = np.append(logit(share), np.zeros(covariates.shape[1]))
    return expit(design @ minimize(objective, start, jac=True, method="BFGS").x)
