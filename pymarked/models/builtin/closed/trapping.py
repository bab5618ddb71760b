"""What happens within a session, during which no animal comes or goes.

Being caught is a move, from which the code follows. So the state remembers whether an animal has
been caught in this session, and that decides between `p` and `c`.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from pymarked.engine.arrays import Ints
from pymarked.engine.chain import START
from pymarked.models.declaration import parts
from pymarked.models.declaration.parameters import Cells, Multinomial, Occasions, Parameter
from pymarked.models.declaration.spelling import NOT_SEEN
from pymarked.models.declaration.steps import Step

PRESENT = "present"
_STAGES = _UNCAUGHT, _CAUGHT, _MISSED = "not yet caught", "caught", "caught earlier"


def arriving(stratum: str) -> Hashable:
    """The passing state of an animal that is about to spend a session in this stratum."""
    return "arriving", stratum


@dataclass(frozen=True)
class Trapping:
    """The parameters, states and steps of the animals that can be caught."""

    codes: dict[str, str]  # by stratum in which animals can be caught
    mixtures: int  # the number of classes
    behaviour: bool  # whether recapture has a parameter of its own
    periods: Ints  # by occasion
    by_sample: bool  # whether `time` counts the samples of a session

    @property
    def _classes(self) -> range:
        return range(1, self.mixtures + 1)

    def _places(self) -> Iterator[tuple[int, tuple[str, int]]]:
        """Each cell of `p` and `c`, with its stratum and class."""
        return enumerate(product(self.codes, self._classes))

    def state(self, stratum: str, mixture: int = 1, stage: str = _UNCAUGHT) -> str:
        notes = f"class {mixture}; {stage}" if self.mixtures > 1 else stage
        return f"{stratum} ({notes})"

    @property
    def stratum_of(self) -> dict[str, str]:
        """By hidden state."""
        every = product(self.codes, self._classes, _STAGES)
        return {self.state(stratum, mixture, stage): stratum for stratum, mixture, stage in every}

    def parameters(self, stratified: bool) -> list[Parameter]:
        """`pi` if there are classes, `p`, and `c` if behaviour changes."""
        first = np.diff(self.periods, prepend=-1) > 0
        places = [place for _, place in self._places()]
        cells: dict[str, Any] = {}
        if stratified:
            cells["stratum"] = [stratum for stratum, _ in places]
        if self.mixtures > 1:
            cells["mixture"] = [mixture for _, mixture in places]
        p = self._parameter("p", np.arange(len(first)), cells)
        p = replace(p, fix=parts.fix_unsurveyed)
        found = [self._shares(np.flatnonzero(first))] if self.mixtures > 1 else []
        if not self.behaviour:
            return [*found, p]
        c = replace(p, name="c", after_capture=True, occasions=_read_on(np.flatnonzero(~first)))
        return [*found, replace(p, shares_with="c"), c]

    def _parameter(self, name: str, occasions: Ints, cells: Cells) -> Parameter:
        # In a single session, age would count from first capture, which is what is being modelled.
        return Parameter(
            name,
            _read_on(occasions),
            cells,
            ages="capture" if self.periods.any() else "none",
            by_sample=self.by_sample,
            numbered=("mixture",),
        )

    def _shares(self, starts: Ints) -> Parameter:
        """With two classes `pi` is the share of the first. More make a multinomial."""
        pi = self._parameter("pi", starts, {"mixture": [1]})
        if self.mixtures == 2:
            return pi
        return Multinomial(
            "pi",
            pi.occasions,
            {"mixture": list(self._classes)},
            formula="~mixture",
            fix=np.append(np.full(self.mixtures - 1, np.nan), 1),
            ages=pi.ages,
            by_sample=pi.by_sample,
            numbered=pi.numbered,
            outcome="mixture",
        )

    def opening(self, parameters: Mapping[str, Parameter]) -> list[Step]:
        """From `arriving` to the end of a session's first sample. Classes are drawn afresh."""
        shares: Any = {1: 1.0}
        if self.mixtures == 2:
            shares = parts.either(parameters["pi"], 0, 1, 2)
        elif self.mixtures > 2:
            shares = parts.choose(parameters["pi"])[START]
        sort = {
            arriving(stratum): {self.state(stratum, k): share for k, share in shares.items()}
            for stratum in self.codes
        }
        return [sort, self._first_capture(parameters["p"])]

    def later_sample(self, parameters: Mapping[str, Parameter]) -> Step:
        step = self._first_capture(parameters["p"])
        c = parameters["c" if self.behaviour else "p"]
        for cell, place in self._places():
            caught, missed = self.state(*place, _CAUGHT), self.state(*place, _MISSED)
            step[caught] = step[missed] = parts.either(c, cell, caught, missed)
        return step

    def _first_capture(self, p: Parameter) -> dict[Hashable, Any]:
        return {
            self.state(*place): parts.either(
                p, cell, self.state(*place, _CAUGHT), self.state(*place)
            )
            for cell, place in self._places()
        }

    def events(self, states: tuple[str, ...]) -> list[Step]:
        """Of all these `states`, only one that has just been caught is seen."""
        step: dict[Hashable, Any] = {state: {NOT_SEEN: 1.0} for state in states}
        for _, (stratum, mixture) in self._places():
            step[self.state(stratum, mixture, _CAUGHT)] = {self.codes[stratum]: 1.0}
        return [step]


def _read_on(occasions: Ints) -> Occasions:
    """Rows on these occasions, each read by the move that reaches it."""
    return Occasions(only=tuple(occasions.tolist()), lag=0)
