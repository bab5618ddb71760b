"""What a bootstrap replicate says of the number of animals that the real study never caught.

That number, f0, is a count and no rate. A replicate has a count of its own, so the spread of the
replicates' estimates shows only how well the chance Q of being missed is known. With M animals
caught, the count adds a variance even if Q is known:

    mean = M Q / (1 - Q),    variance = mean (1 + mean / M)

Arrays are by cell of the parameter f0: by group, and in a robust design by session and stratum.
"""

import numpy as np

from pymarked.design.compilation.missed import period_counts
from pymarked.design.compilation.problem import Problem
from pymarked.engine.arrays import Floats


def for_real_study(
    real: Problem,
    estimates: Floats,
    replicate: Problem,
    truth: Floats,
    refitted: Floats,
    rng: np.random.Generator,
) -> Floats:
    """A replicate's full vector `refitted`, with its f0 turned into a draw of the real study's.

    `estimates` are those of the real study, and the replicate was drawn from `truth`.
    """
    rows, caught = real.group_rows, _caught(real)
    log_f0 = replicate.eta(refitted)[replicate.group_rows]
    with np.errstate(all="ignore"):
        # Shared random effects are drawn anew, so a replicate need not have the real study's Q.
        odds_ratio = _odds_missed(real, estimates) / _odds_missed(
            real, real.carried(replicate, truth)
        )
        # The likelihood is highest half an animal below the mean.
        mean = (np.exp(log_f0) + 0.5) * odds_ratio * caught / _caught(replicate)
    # Where nobody was caught, or nobody could be missed, there is no count to draw.
    cells = np.flatnonzero(np.isfinite(mean) & (mean > 0))
    mean, dispersion = mean[cells], 1 + mean[cells] / caught[cells]
    count = rng.gamma(mean / dispersion, dispersion).clip(1e-12)
    # Cells that a formula ties together pool their counts, each weighted by its precision.
    weight = np.sqrt(mean / dispersion)
    matrix = real.design.take(rows[cells]).sparse().toarray()[:, : len(real.names)]
    change = np.log(count) - log_f0[cells]
    shift = np.linalg.lstsq(weight[:, None] * matrix, weight * change, rcond=None)[0]
    return refitted + replicate.padded(shift)


def _caught(problem: Problem) -> Floats:
    """M, the animals caught."""
    study = problem.study
    if study.model.conditioning.missed_term:
        return period_counts(study).caught.ravel()
    return np.bincount(study.group, np.abs(study.freq)).astype(float)


def _odds_missed(problem: Problem, point: Floats) -> Floats:
    """Q / (1 - Q). The histories of never being caught are the last in the likelihood."""
    return 1 / np.expm1(-problem.likelihood.log_probabilities(point)[-len(problem.group_rows) :])
