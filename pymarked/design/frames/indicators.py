"""RMark's 0/1 columns for states: `A` where `stratum` is A, and `toA` where `tostratum` is.

The frames do not hold them. They are made for a formula that names them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymarked.design.frames.columns import FrameSource
from pymarked.design.frames.edits import EditedFrame
from pymarked.engine.arrays import Ints
from pymarked.formula import Formula
from pymarked.models.declaration.parameters import Parameter

_PREFIXES = {"stratum": "", "tostratum": "to"}


def state_indicators(parameter: Parameter) -> dict[str, tuple[str, str]]:
    """By the name of each indicator, the column that it follows and the state for which it is 1."""
    return {
        f"{prefix}{state}": (column, state)
        for column, prefix in _PREFIXES.items()
        for state in parameter.cells.get(column, ())
    }


def indicator_by_cell(parameter: Parameter, name: str) -> Ints:
    column, state = state_indicators(parameter)[name]
    return (np.array(parameter.cells[column]) == state).astype(np.int64)


def with_indicators(
    formula: Formula, sources: Sequence[FrameSource], edited: Sequence[EditedFrame | None]
) -> tuple[list[FrameSource], list[EditedFrame | None]]:
    """The frames that share a formula, with the indicators that it names.

    A name that has another meaning keeps it: a column, a covariate, or the marker of a pair.
    """
    taken = {source.layout.parameter.name for source in sources[1:]}
    for source, frame in zip(sources, edited, strict=True):
        taken |= {*source.names, *source.covariates, *(frame.frame if frame else ())}
    wanted = formula.names() - taken
    extended, frames = [], []
    for source, frame in zip(sources, edited, strict=True):
        parameter = source.layout.parameter
        named = [name for name in state_indicators(parameter) if name in wanted]
        by_cell = {name: indicator_by_cell(parameter, name) for name in named}
        extended.append(replace(source, indicators=by_cell) if named else source)
        frames.append(frame.with_cell_columns(by_cell) if frame and named else frame)
    return extended, frames
