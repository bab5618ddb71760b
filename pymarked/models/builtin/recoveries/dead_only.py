"""Animals that are marked once, and heard of again only if they are found dead.

For one released on occasion i, P(recovered in interval j) = S_i ... S_{j-1} f_j, and the chance of
never being recovered is 1 minus the sum of those. Seber's form has f_j = (1 - S_j) r_j.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

from pymarked.engine.arrays import Floats, Ints
from pymarked.errors import FormulaError
from pymarked.models.builtin.live_dead import RECOVERED, LiveDeadPairs, Slots, refuse_first
from pymarked.models.builtin.recoveries.pairs import BUT_THE_LAST, CAUGHT, PairedModel, last_apart
from pymarked.models.declaration import parts
from pymarked.models.declaration.conditioning import OnRelease
from pymarked.models.declaration.model import Model
from pymarked.models.declaration.parameters import INTERVALS, Parameter
from pymarked.models.declaration.spelling import NOT_SEEN, Spelling
from pymarked.models.declaration.steps import DEAD, Phase, Step

_ALIVE = "alive"
# Brownie's model has no survival for the last interval, so it cannot tell the living from the dead.
_UNRECOVERED = "not recovered"


class _SingleRelease(LiveDeadPairs):
    """Pairs with one live slot filled: the release."""

    released_once = True

    def check(self, slots: Slots, where: Callable[[int], str]) -> None:
        super().check(slots, where)
        problem = (
            f"the animal is caught a second time, but model '{self.model}' has no live recaptures. "
            "Use model='Burnham', or keep only each animal's first release"
        )
        refuse_first((slots.live == CAUGHT).cumsum(axis=1) > 1, problem, where)


class _WithoutIndividualEffects(OnRelease):
    def check_individual_effects(self) -> None:
        raise FormulaError(
            "Model 'Brownie' takes no effect by id: for animals in the tail of its distribution, "
            "the chances of recovery would sum to more than 1. Use model='Recovery'."
        )


class _DeadOnly(PairedModel):
    fit_tests = ("direct", "later")
    origins = (_ALIVE,)

    def release(self, occasions: int) -> Phase:
        return parts.known_release({_ALIVE: CAUGHT})

    @property
    def spelling(self) -> Spelling:
        return _SingleRelease(self.name, [CAUGHT])

    def _only_recoveries(self) -> Step:
        return {state: {NOT_SEEN: 1.0} for state in self.states if state != RECOVERED}


class Recovery(_DeadOnly):
    """Seber's form: `r` is the chance that an animal which dies is found and reported."""

    name = "Recovery"

    def __init__(self, strata_labels: Any, seen: Sequence[str]) -> None:
        parts.refuse_labels(strata_labels, self.name)
        self.states = (_ALIVE, RECOVERED, DEAD)
        self.codes = (CAUGHT, RECOVERED)
        self.parameters = parts.named(parts.survival("S", {}), Parameter("r", INTERVALS))

    def phase(self, number: int, occasions: int) -> Phase:
        S, r = self.parameters.values()
        survive: Step = {_ALIVE: parts.either(S, 0, _ALIVE, "dies"), RECOVERED: {DEAD: 1.0}}
        report: Step = {"dies": parts.either(r, 0, RECOVERED, DEAD)}
        return Phase([survive, report], [self._only_recoveries()])


class Brownie(_DeadOnly):
    """Brownie's form: `f` is the chance that an animal alive at an interval's start is recovered.

    As in MARK, nothing keeps S + f below 1. The chance of dying unreported, 1 - S - f, can then be
    negative, while that of every history is still a probability.
    """

    name = "Brownie"
    fewest_pairs = 2
    conditioning = _WithoutIndividualEffects()
    unresolved = (_UNRECOVERED,)
    note_on_negative_moves = (
        "S + f is more than 1 there. Fit model='Recovery', in which that cannot happen."
    )

    def __init__(self, strata_labels: Any, seen: Sequence[str]) -> None:
        parts.refuse_labels(strata_labels, self.name)
        self.states = (_ALIVE, RECOVERED, DEAD, _UNRECOVERED)
        self.codes = (CAUGHT, RECOVERED)
        self.parameters = parts.named(
            Parameter("S", BUT_THE_LAST, per_time=True),
            Parameter("f", INTERVALS, per_interval="record"),
        )

    def for_study(
        self, times: Floats, first_codes: frozenset[str], options: Mapping[str, Any]
    ) -> Model:
        # With f this small, the chances of recovery sum to less than 1 whatever S is fixed to.
        model = copy(super().for_study(times, first_codes, options))
        S, f = self.parameters.values()
        model.parameters = parts.named(S, replace(f, start=1 / times.shape[1]))
        return model

    def phase_numbers(self, intervals: Callable[[str], Floats], shape: tuple[int, int]) -> Ints:
        return last_apart(shape)

    def phase(self, number: int, occasions: int) -> Phase:
        S, f = self.parameters.values()
        if number == 1:
            last: Step = {_ALIVE: parts.either(f, 0, RECOVERED, _UNRECOVERED)}
            return Phase([{RECOVERED: {DEAD: 1.0}}, last], [self._only_recoveries()])
        # An arc's weight is a product, so 1 - S - f is written (1 - S)(1 - f) - S f, as if recovery
        # and survival were independent and the animals that did both were then put right.
        find: Step = {_ALIVE: parts.either(f, 0, "found", "not found"), RECOVERED: {DEAD: 1.0}}
        survive: Step = {
            "found": parts.either(S, 0, "both", RECOVERED),
            "not found": parts.either(S, 0, _ALIVE, DEAD),
        }
        put_right: Step = {"both": {_ALIVE: 1.0, RECOVERED: 1.0, DEAD: -1.0}}
        return Phase([find, survive, put_right], [self._only_recoveries()])
