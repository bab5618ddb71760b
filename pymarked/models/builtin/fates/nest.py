"""Daily nest survival (Dinsmore, White and Knopf 2002).

A nest is found on day i, last seen active on day j and, if it failed, found so on day k:

    P = S_i ... S_(j-1), times 1 - S_j ... S_(k-1) for a failure
"""

from collections.abc import Callable

import numpy as np

from pymarked.errors import HistoryError
from pymarked.models.builtin.fates import watching
from pymarked.models.builtin.fates.nest_columns import BETWEEN, FAILED, NestColumns
from pymarked.models.builtin.fates.visiting import Visiting
from pymarked.models.builtin.fates.watching import ALIVE, CODES, Watched
from pymarked.models.declaration.conditioning import WhileWatched
from pymarked.models.declaration.parameters import INTERVALS, Parameter
from pymarked.models.declaration.schedule import UnitIntervals
from pymarked.models.declaration.spelling import NOT_SURVEYED, Spelling, Tokens
from pymarked.models.declaration.steps import DEAD


class NestDays(Spelling):
    """A character for each day: active at a visit, found failed, not visited, or BETWEEN."""

    def read(self, tokens: Tokens, where: Callable[[int], str]) -> Tokens:
        text = np.array(tokens.text)
        failed = (text == FAILED)[tokens.number]
        after = np.logical_or.accumulate(failed, axis=1)[:, :-1]
        if (wrong := after & (text != NOT_SURVEYED)[tokens.number[:, 1:]]).any():
            row, day = np.argwhere(wrong)[0]
            raise HistoryError(
                f"{where(row)}, day {day + 2}: the nest has a record after it was found failed. "
                "Write '.' for every later day."
            )
        return Tokens(tokens.number, tuple(DEAD if s == FAILED else s for s in tokens.text))

    def write(self, symbols: np.ndarray, blank: np.ndarray | None = None) -> list[str]:
        return watching.as_text(np.where(symbols == DEAD, FAILED, symbols))

    def meaning(self, symbol: str) -> frozenset[str] | None:
        if symbol == NOT_SURVEYED:
            return None
        return frozenset({ALIVE if symbol == BETWEEN else symbol} & set(CODES))

    def advice(self, symbol: str) -> str:
        return (
            "Model 'Nest' takes the columns FirstFound, LastPresent, LastChecked and Fate, or a "
            f"history of '{ALIVE}' for active, '{FAILED}' for found failed and '.' for no visit."
        )


class Nest(Watched):
    name = "Nest"
    conditioning = WhileWatched(Visiting())
    schedule = UnitIntervals(
        "Model 'Nest' has a survival rate for each day",
        advice="Leave time_intervals out, and pass nocc.",
    )
    data_form = NestColumns()
    survival = Parameter("S", INTERVALS, per_time=True, ageing={"NestAge": "AgeDay1"})
    overall = "whole_season_survival"

    @property
    def spelling(self) -> Spelling:
        return NestDays(self.name, CODES)

    def refuses_first(self, code: str) -> str | None:
        return None if code == ALIVE else "a nest counts only from a visit at which it is active"
