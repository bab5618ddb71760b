"""Warnings and checks for a likelihood that takes the time of first capture as data."""

import numpy as np

from pymarked.engine.arrays import Flags, Ints, any_by_group
from pymarked.errors import DesignError, FormulaError
from pymarked.models.builtin.pradel.numbers import share_left
from pymarked.models.declaration.model import DesignFacts
from pymarked.models.declaration.quantities import Population

NO_AGES = (
    "Age and cohort count from first capture, but this model needs every rate for animals not yet "
    "caught as well. Use time and groups, or model='CJS' for survival by age."
)
# With fewer animals than this to a design row, rows can follow the captures by chance.
_ENOUGH = 10


def of_design(design: DesignFacts) -> list[str]:
    """The warnings to give before a fit."""
    found = []
    if not np.any(design.caught.sum(axis=1) > 1):
        found.append(
            "No animal was caught twice, so the data cannot tell capture from survival or "
            "recruitment, and the estimates mean nothing. Check that the histories join each "
            "animal's captures."
        )
    if _has_padding(design):
        found.append(
            "Some histories start with '.' on occasions when others of their group were looked "
            "for. This model then takes it that they could not have been caught, which biases "
            "recruitment. If they were merely not yet marked, write '0'."
        )
    found += [
        f"{name} follows each animal's own earlier captures, as with a trap response or time since "
        "marking. This model takes its covariates as set beforehand, the same had the animal not "
        "been caught, so the estimates are biased. Use model='CJS' for such effects."
        for name, block in design.block.items()
        if _follows_captures(block, design.caught)
    ]
    return found


def _has_padding(design: DesignFacts) -> bool:
    """Whether dots run from the start right up to first capture, where others have none.

    In a real gap in the survey, some of the animals would have been missed on the next occasion.
    """
    looked = any_by_group(design.surveyed, design.group)
    begins = design.surveyed.argmax(axis=1)
    late = (begins > 0) & looked[design.group, begins - 1]
    return bool(late.any() and design.caught[late, begins[late]].all())


def _follows_captures(block: Ints, caught: Flags) -> bool:
    """Whether the design rows tell who was caught just before, or ever before, on all occasions.

    `block` is by animal and occasion from the first, and may lack the last.
    """
    for earlier in (caught, np.logical_or.accumulate(caught, axis=1)):
        verdicts = [
            _tells(block[:, t], earlier[:, t - 1])
            for t in range(1, block.shape[1])
            if 0 < earlier[:, t - 1].sum() < len(caught)
        ]
        if verdicts and all(verdicts):
            return True
    return False


def _tells(block: Ints, flag: Flags) -> bool:
    """Whether a few design rows part the animals with this flag from those without."""
    if len(np.unique(block)) * _ENOUGH > 2 * len(block):
        return False
    return not np.isin(block[flag], block[~flag]).any()


def check_effects_by_id(design: DesignFacts) -> None:
    if rates := sorted(design.by_id - {"p"}):
        raise FormulaError(
            f"{rates[0]} cannot have an effect by id in this model. It sets the growth of a "
            "population, so each animal's recruits would have to inherit its effect. Put (1|id) on "
            "p, or use model='CJS' for individual differences in survival."
        )


def check_fixed_growth(design: DesignFacts) -> None:
    """Refuse a Lambda that is fixed where no population could be."""
    Phi, Lambda = (design.fix[name][design.block[name], 0] for name in ("Phi", "Lambda"))
    if (wrong := (Lambda < Phi) | (Lambda == 0)).any():
        animal, interval = np.argwhere(wrong)[0]
        raise DesignError(
            f"Lambda is fixed to {Lambda[animal, interval]:g} in interval {interval + 1}, but "
            "growth must be above 0, and cannot be below survival. For no recruitment, use "
            "model='Pradrec' and fix f to 0."
        )


def check_fixed_seniority(design: DesignFacts) -> None:
    if np.any(design.fix["Gamma"] == 0):
        raise DesignError(
            "Gamma is fixed to 0, which leaves growth, Phi / Gamma, undefined. Where no animal "
            "survives, use model='Pradrec' and fix Phi to 0."
        )


def of_no_new_animals(design: DesignFacts) -> list[str]:
    """Where a free Lambda can gain by expecting fewer than no first captures."""
    rows = design.matrix["Lambda"][design.block["Lambda"][0], 0]
    if np.all(rows == rows[0]):
        return []
    looked = any_by_group(design.surveyed, design.group)
    new = np.zeros_like(looked)
    new[design.group, design.caught.argmax(axis=1)] = True
    if not len(empty := np.flatnonzero((looked & ~new)[:, 1:].any(axis=0))):
        return []
    return [
        f"A group has no newly caught animal on occasion {empty[0] + 2}. If growth then falls "
        "below survival, the model can expect a negative number of them, which makes -2lnL and AIC "
        "too good. Check with model='Pradrec', which cannot."
    ]


def of_losses(population: Population) -> list[str]:
    """What growth means where animals were removed."""
    if not population.lost_in[:, :-1].any():
        return []
    if np.all(share_left(population) == 1):
        return [
            "Some animals were lost on capture, and this fit was saved by a version in which they "
            "went on recruiting. Its recruitment and growth are too low, so fit it again."
        ]
    return [
        "Some animals were lost on capture. Growth, recruitment and seniority are rates of those "
        "that were left after each occasion, as the whole population would have had them had they "
        "been released. Its real change in size was lower by the share removed."
    ]
