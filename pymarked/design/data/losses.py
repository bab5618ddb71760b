"""The chance that a capture ends in a loss, for models in which removals shape the population."""

import numpy as np
from scipy.special import chdtrc, xlogy

from pymarked.design.data.study import Study
from pymarked.engine.arrays import Flags, Floats

# Losses are taken to depend on a covariate only if they show it this clearly. Otherwise every model
# of the same data has the same chances.
_SURPRISING = 1e-3
# Neighbouring cuts of a covariate give much the same test, so all count as at most this many.
_MOST_TESTS = 20


def loss_chance(study: Study, covariates: Floats) -> Floats:
    """By animal and occasion, the share that was lost of the captures of animals like it.

    Those are its group, cut in two for as long as losses differ on either side of a value of one
    of the `covariates`, by animal and column. Unlike a regression, that can follow a size limit.
    """
    caught = np.abs(study.freq)[:, None] * study.histories.seen
    on_last = study.histories.last[:, None] == np.arange(study.occasions)
    lost = caught * (on_last & (study.freq[:, None] < 0))
    chance = np.zeros(caught.shape)
    classes = [np.flatnonzero(study.group == group) for group in np.unique(study.group)]
    while classes:
        members = classes.pop()
        below = _clearest_cut(caught[members], lost[members], covariates[members].round(10))
        if below is None:
            chance[members] = lost[members].sum(axis=0) / caught[members].sum(axis=0).clip(1e-300)
        else:
            classes += [members[below], members[~below]]
    return chance


def _clearest_cut(caught: Floats, lost: Floats, covariates: Floats) -> Flags | None:
    """The animals on one side of the cut with the highest deviance, if that is surprising."""
    all_caught, all_lost = caught.sum(axis=0), lost.sum(axis=0)
    degrees = np.count_nonzero((all_lost > 0) & (all_lost < all_caught))
    below, highest, tests = None, 0.0, 0
    for values in covariates.T if degrees else ():
        order = np.argsort(values)
        if not len(cuts := np.flatnonzero(np.diff(values[order]))):
            continue
        some_caught, some_lost = (x[order].cumsum(axis=0)[cuts] for x in (caught, lost))
        apart = _log_likelihood(some_caught, some_lost)
        apart += _log_likelihood(all_caught - some_caught, all_lost - some_lost)
        deviance = 2 * (apart - _log_likelihood(all_caught, all_lost))
        tests += min(len(cuts), _MOST_TESTS)
        if deviance.max() > highest:
            below, highest = values <= values[order[cuts[deviance.argmax()]]], deviance.max()
    return below if below is not None and tests * chdtrc(degrees, highest) < _SURPRISING else None


def _log_likelihood(caught: Floats, lost: Floats) -> Floats:
    """The binomial one at its maximum, summed over the occasions on the last axis."""
    released, lost = (caught - lost).clip(0), lost.clip(0)
    caught = released + lost
    return np.sum(xlogy(lost, lost) + xlogy(released, released) - xlogy(caught, caught), axis=-1)
