"""Jolly-Seber as POPAN has it (Schwarz and Arnason 1996): entry and abundance as well."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from scipy.special import digamma, gammaln

from pymarked.engine.arrays import Floats, Ints
from pymarked.engine.chain import START
from pymarked.models import parts
from pymarked.models.base import DEAD, NOT_SEEN, Cell, Choice, Model, Outcome, Parameter, Phase

WAITING = "not entered"


class JS(Model):
    name = "JS"
    aliases = ("POPAN",)
    conditions_on_release = False

    def __init__(self, strata_labels: Any, seen: Sequence[str]) -> None:
        parts.refuse_labels(strata_labels, self.name)
        self.states, self.codes = (WAITING, "alive", DEAD), ("1",)
        self.parameters = parts.named(
            parts.survival("Phi", {}),
            Parameter("p", "all", fix=lambda rows: np.where(rows.surveyed, np.nan, 0.0)),
            Parameter("pent", "recaptures", link="mlogit", over_time=True),
            Parameter("N", "groups", link="log"),
        )

    def release(self, first_codes: frozenset[str], occasions: int) -> Phase:
        return Phase([{START: self._entry(0, occasions)}], self._events())

    def phase_numbers(self, intervals: Callable[[str], Floats], shape: tuple[int, int]) -> Ints:
        return np.broadcast_to(np.arange(shape[1]), shape)

    def phase(self, number: int, occasions: int) -> Phase:
        survive = parts.survive(self.parameters["Phi"], ["alive"])
        return Phase([{WAITING: self._entry(number + 1, occasions), **survive}], self._events())

    def _entry(self, occasion: int, occasions: int) -> dict[Hashable, Outcome | float]:
        # Waiting costs nothing and entry costs its whole `pent`, so each path has the right
        # probability without turning `pent` into hazards. Nobody waits past the last occasion.
        pent = Choice((None, *(Cell("pent", k) for k in range(occasions - 1))))
        row: dict[Hashable, Outcome | float] = {"alive": Outcome(pent, occasion)}
        return row | {WAITING: 1.0} if occasion < occasions - 1 else row

    def _events(self) -> list[Any]:
        return [parts.detect(self.parameters["p"], {"alive": "1"}) | {WAITING: {NOT_SEEN: 1.0}}]

    def unseen_term(
        self, first_caught: Floats
    ) -> Callable[[Floats, Floats], tuple[float, Floats, Floats]]:
        return _NeverCaught(first_caught)


class _NeverCaught:
    """The term for the `f0` animals never caught in each group; `eta` is log `f0`."""

    def __init__(self, first_caught: Floats) -> None:
        self.caught = first_caught.sum(axis=1)
        self.constant = gammaln(first_caught + 1).sum()

    def __call__(self, log_missed: Floats, eta: Floats) -> tuple[float, Floats, Floats]:
        with np.errstate(over="ignore", invalid="ignore"):
            f0 = np.exp(eta)
            missed = np.where(f0 > 0, f0 * log_missed, 0)
            ways = gammaln(self.caught + f0 + 1) - gammaln(f0 + 1)
            by_eta = missed + f0 * (digamma(self.caught + f0 + 1) - digamma(f0 + 1))
            return float((missed + ways).sum() - self.constant), f0, by_eta
