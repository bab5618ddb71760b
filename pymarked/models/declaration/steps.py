"""Steps: the small matrices whose products are a model's transition and observation matrices.

A step is ``{source: {target: weight}}``, where a weight is a number, an `Outcome` or is
`Computed`. A source with no row in a step passes through it unchanged.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Literal, NamedTuple

from pymarked.engine.computed.traced import Traced
from pymarked.engine.computed.weights import Inputs
from pymarked.models.declaration.parameters import Cell

DEAD = "dead"


class Choice(NamedTuple):
    """Outcomes whose probabilities sum to 1. A member None is a reference with no design row.

    A probability and its complement are ``(cell, None)``. With `scaling`, the member `retained` is
    raised to the length of the interval, or to its fractional part.
    """

    members: tuple[Cell | None, ...]
    scaling: Literal["none", "interval", "fraction"] = "none"
    retained: int = 0


class Outcome(NamedTuple):
    """The probability of one member of a choice, times a number."""

    choice: Choice
    member: int
    times: float = 1.0


class Computation(NamedTuple):
    """Weights that are a smooth function of some parameters' values over the whole study.

    Each parameter has one cell. `function` gives `width` weights for each line of its inputs.
    """

    parameters: tuple[str, ...]
    function: Callable[[Inputs], Traced]
    width: int
    reads_last: bool = False  # whether it needs the occasion of each animal's last sighting
    # A parameter that is read for the whole population, at nodes that span any effect by id.
    of_population: str = ""
    given_losses: "Computation | None" = None  # takes its place if animals were lost on capture


class Computed(NamedTuple):
    """One of the weights of the model's `Computation`, or 1 less that weight."""

    number: int
    complement: bool = False


Row = Mapping[Hashable, Outcome | Computed | float]
Step = Mapping[Hashable, Row]


class Phase(NamedTuple):
    """What happens on an occasion: steps that lead to its state, then from that state to a code."""

    moves: Sequence[Step]
    events: Sequence[Step]
