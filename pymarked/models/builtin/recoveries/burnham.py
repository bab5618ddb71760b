"""Burnham's model: live recaptures in a study area, and dead recoveries from anywhere.

In each interval an animal survives with S, or dies and is reported with r. A survivor stays at risk
of capture with F, and is then caught with p. One that has left never returns.
"""

from collections.abc import Callable, Sequence
from typing import Any

from pymarked.engine.arrays import Floats, Ints
from pymarked.models.builtin.live_dead import RECOVERED, LiveDeadPairs
from pymarked.models.builtin.recoveries.pairs import BUT_THE_LAST, CAUGHT, PairedModel, last_apart
from pymarked.models.declaration import parts
from pymarked.models.declaration.parameters import INTERVALS, Occasions, Parameter
from pymarked.models.declaration.spelling import NOT_SEEN, Spelling
from pymarked.models.declaration.steps import DEAD, Phase, Step

PRESENT = "present"  # at risk of capture
AWAY = "away"
_LIVE_RECAPTURES = Occasions(but=(0, -1), reach=-1, lag=0)


class Burnham(PairedModel):
    name = "Burnham"
    several_peaks = True
    fewest_pairs = 2
    fit_tests: Sequence[str] = ("3.SR", "3.SM", "2.CT", "2.CL")
    origins = (PRESENT,)

    def __init__(self, strata_labels: Any, seen: Sequence[str]) -> None:
        parts.refuse_labels(strata_labels, self.name)
        self.states = (PRESENT, AWAY, RECOVERED, DEAD)
        self.codes = (CAUGHT, RECOVERED)
        self.parameters = parts.named(
            parts.survival("S", {}),
            Parameter("p", _LIVE_RECAPTURES, fix=parts.fix_until_release),
            Parameter("r", INTERVALS),
            Parameter("F", BUT_THE_LAST, per_interval="move"),
        )

    def release(self, occasions: int) -> Phase:
        return parts.known_release({PRESENT: CAUGHT})

    def phase_numbers(self, intervals: Callable[[str], Floats], shape: tuple[int, int]) -> Ints:
        return last_apart(shape)

    def phase(self, number: int, occasions: int) -> Phase:
        last = number == 1
        moves = self._deaths(unreported=DEAD)
        if not last:
            moves.append(self._fidelity())
        missed: Step = {AWAY: {NOT_SEEN: 1.0}, DEAD: {NOT_SEEN: 1.0}}
        return Phase(moves, [{**missed, **self._capture(PRESENT, CAUGHT, NOT_SEEN, last)}])

    @property
    def spelling(self) -> Spelling:
        return LiveDeadPairs(self.name, [CAUGHT])

    def _deaths(self, unreported: str) -> list[Step]:
        """Survival and recovery, which are the same wherever an animal is."""
        S, r = self.parameters["S"], self.parameters["r"]
        survive: Step = {state: parts.either(S, 0, state, "dies") for state in (PRESENT, AWAY)}
        long_dead: Step = {state: {DEAD: 1.0} for state in self.ends}
        return [{**survive, **long_dead}, {"dies": parts.either(r, 0, RECOVERED, unreported)}]

    def _fidelity(self) -> Step:
        return {PRESENT: parts.either(self.parameters["F"], 0, PRESENT, AWAY)}

    def _capture(self, source: str, caught: str, missed: str, last: bool) -> Step:
        """No capture follows the `last` interval."""
        if last:
            return {source: {missed: 1.0}}
        return {source: parts.either(self.parameters["p"], 0, caught, missed)}
