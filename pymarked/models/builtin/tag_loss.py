"""Cormack-Jolly-Seber with one or two tags that can be lost (Laake et al. 2014)."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from pymarked.engine.arrays import Floats, Ints
from pymarked.models.declaration import parts
from pymarked.models.declaration.model import Model
from pymarked.models.declaration.parameters import INTERVALS, Cell, Cells, Multinomial, Parameter
from pymarked.models.declaration.steps import DEAD, Choice, Outcome, Phase, Step


class _TagLoss(Model):
    code_of: dict[str, str]
    keeps_idle_columns = True

    def _declare(self, strata_labels: Any, tau: Parameter, cells: Cells) -> None:
        parts.refuse_labels(strata_labels, self.name)
        self.code_of = {s: s.replace("1", "+").replace("0", "-") for s in cells["stratum"]}
        self.states, self.codes = (*self.code_of, DEAD), tuple(self.code_of.values())
        self.parameters = parts.named(parts.survival("Phi", {}), tau, parts.detection(cells))

    def release(self, occasions: int) -> Phase:
        return parts.known_release(self.code_of)

    def unseen_strata(self, seen: frozenset[str]) -> Mapping[str, Sequence[str]]:
        """Only an animal with no tag left may be impossible to see."""
        return {
            "p": [s for s, code in self.code_of.items() if "+" not in code and code not in seen]
        }

    def _phase(self, losses: Sequence[Step]) -> Phase:
        survive = parts.survive(self.parameters["Phi"], list(self.code_of))
        return Phase([survive, *losses], [parts.detect(self.parameters["p"], self.code_of)])


class OneTag(_TagLoss):
    """`tau` is the probability of loss per unit time, so retention is raised to the interval."""

    name = "hmmCJS1tl"

    def __init__(self, strata_labels: Any, seen: Sequence[str]) -> None:
        tau = Parameter("tau", INTERVALS, per_time=True, retained=1)
        self._declare(strata_labels, tau, {"stratum": ["1", "0"]})

    def phase(self, number: int, occasions: int) -> Phase:
        return self._phase([{"1": parts.either(self.parameters["tau"], 0, "0", "1")}])


class TwoTags(_TagLoss):
    """`tau` weighs the four destinations per unit time, renormalised over those within reach.

    An interval takes that step once for each whole unit. For the fraction left over, the chance of
    no loss is raised to that fraction and the losses share the rest in their usual proportions.
    """

    name = "hmmCJS2tl"
    _REACH = (("11", "10", "01", "00"), ("10", "00"), ("01", "00"))

    def __init__(self, strata_labels: Any, seen: Sequence[str]) -> None:
        cells: Cells = {"stratum": self._REACH[0], "tag1": [0, 0, 1, 1], "tag2": [0, 1, 0, 1]}
        tau = Multinomial(
            "tau",
            INTERVALS,
            cells,
            formula="~I(tag1+tag2)",
            intercept=False,
            fix=np.array([1, np.nan, np.nan, np.nan]),
            per_time=True,
        )
        self._declare(strata_labels, tau, cells)

    def phase_numbers(self, intervals: Callable[[str], Floats], shape: tuple[int, int]) -> Ints:
        length = intervals("tau")
        return (2 * np.floor(length) + (length % 1 > 0)).astype(np.int64)

    def phase(self, number: int, occasions: int) -> Phase:
        whole, fraction = divmod(number, 2)
        return self._phase([self._loss("none")] * whole + [self._loss("fraction")] * fraction)

    def _loss(self, scaling: Literal["none", "fraction"]) -> Step:
        step: dict[Any, Any] = {}
        for reach in self._REACH:
            choice = Choice(tuple(Cell("tau", self.states.index(s)) for s in reach), scaling)
            step[reach[0]] = {state: Outcome(choice, k) for k, state in enumerate(reach)}
        return step
