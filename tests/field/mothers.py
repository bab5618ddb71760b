"""Marked mothers and their unmarked young, who are often missed and can be aged only roughly.

The mothers are a `Population` whose places are "NB", for not yet a breeder, and "B". Their young
are born on New Year's Day. This imports nothing from the package.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from field.fieldwork import Trapping
from field.population import by_rule

NONE = -1  # the age of a young that is not there


@dataclass(frozen=True)
class Breeding:
    oldest: int = 2  # young of this age or more are alike
    most_young: int = 1  # with a mother at once
    consecutive_births: bool = False
    births: float = 0.55  # the chance of a birth for a breeder who can have one
    dependent_survival: float = 0.8  # from ages 0 and 1, if the mother lives
    older_stay: float = 0.55  # the chance that an older young lives and stays

    def raise_young(self, rng, population, years):
        """The ages of each mother's young, by year, mother and young. The older comes first."""
        ages = np.full((years, len(population), 2), NONE)
        for year in range(1, years):
            last_year, breeder = ages[year - 1], population.place(year) == "B"
            chance = np.where(last_year < 2, self.dependent_survival, self.older_stay)
            kept = (last_year != NONE) & breeder[:, None] & (rng.random(chance.shape) < chance)
            # The older of two leaves before the younger is three.
            kept[:, 0] &= last_year[:, 1] < 2
            aged = -np.sort(-np.where(kept, np.minimum(last_year + 1, self.oldest), NONE))
            able = breeder & (kept.sum(axis=1) < self.most_young)
            able &= self.consecutive_births | (last_year != 0).all(axis=1)
            first_birth = breeder & (population.place(year - 1) == "NB")
            gives_birth = first_birth | (able & (rng.random(len(able)) < self.births))
            aged[gives_birth, kept.sum(axis=1)[gives_birth]] = 0
            ages[year] = aged
        return ages


@dataclass(frozen=True)
class MotherWatching(Trapping):
    """Yearly surveys. The rule `p` also sees `young`, the ages of those with each mother."""

    breeding: Breeding = None
    young_seen: tuple[float, float] = (0.85, 0.6)  # at ages 0 and 1, and later
    # For each age, a label or a tree (the name of a choice, its chance, tree if so, tree if not).
    labels: tuple[Any, ...] = ()

    def carry_out(self, rng, population):
        young = self.breeding.raise_young(rng, population, int(self.sessions[-1]) + 1)
        seen, choices = np.zeros(young.shape, bool), {}

        def p(mothers):
            mothers.young = young[int(mothers.year[0])]
            return by_rule(self.p, mothers)

        def notes(rng, mothers):
            ages = mothers.young
            noticed = rng.random(ages.shape) < np.where(ages < 2, *self.young_seen)
            noticed &= ages != NONE
            seen[int(mothers.year[0]), mothers.ring] = noticed
            codes = [
                "/".join(_label(rng, self.labels[age], choices) for age in family[there]) or "P"
                for family, there in zip(ages, noticed, strict=True)
            ]
            return {"state": codes}

        study = Trapping.carry_out(replace(self, p=p, notes=notes), rng, population)
        study.young, study.young_seen, study.choices = young, seen, choices
        return study


def _label(rng, tree, choices):
    """Follow a tree to its label, and add the way that each choice went to `choices`."""
    while not isinstance(tree, str):
        name, chance, if_so, if_not = tree
        choices.setdefault(name, []).append(rng.random() < chance)
        tree = if_so if choices[name][-1] else if_not
    return tree
