"""One parameter's frame and formula, reduced to its distinct rows."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymarked import _arguments
from pymarked.design.columns import codes_of
from pymarked.design.edits import EditedFrame
from pymarked.design.layout import Layout
from pymarked.design.options import binned
from pymarked.engine import links
from pymarked.engine.arrays import Flags, Floats, Ints, distinct, distinct_rows
from pymarked.errors import ArgumentError, FormulaError
from pymarked.formula import Formula, Recipe
from pymarked.models.base import Parameter

Functions = Mapping[str, Callable[..., Any]] | None


@dataclass(frozen=True)
class ParameterDesign:
    """A *block* is the rows of one animal on one occasion; over time, on all its occasions."""

    layout: Layout
    formula: str
    link: str
    bins: Mapping[str, Sequence[float]]
    recipe: Recipe | None  # None when every row is fixed
    kept: Flags  # the recipe's columns that are not all zero
    index: Ints  # animal, position: the block
    blocks: Ints  # block, cell: the distinct row
    # By distinct row:
    variables: pd.DataFrame
    fix: Floats
    interval: Floats
    matrix: Floats
    offset: Floats  # for a fixed row, the linear predictor that gives its value
    missing: Flags

    @property
    def parameter(self) -> Parameter:
        return self.layout.parameter

    @cached_property
    def twin(self) -> Ints:
        """The first row with each row's linear predictor.

        Rows can differ in a variable that has no effect there, as weight does past the first year
        in ``pup:weight``. Seen as one, they let animals share the rest of their histories.
        """
        table = np.column_stack([self.matrix, self.offset])
        codes, first = distinct_rows(np.ascontiguousarray(table).view(np.int64))
        return first[codes]

    @property
    def estimated(self) -> Flags:
        """The distinct rows that some coefficient moves."""
        return np.asarray(self.matrix.any(axis=1))

    @property
    def columns(self) -> list[str]:
        names = self.recipe.columns if self.recipe else ()
        return [name for name, keep in zip(names, self.kept, strict=True) if keep]


def read_entry(entry: Any, parameter: Parameter, functions: Functions) -> tuple[Formula, str]:
    """The formula and link of an entry in `model_parameters`."""
    what = f"model_parameters['{parameter.name}']"
    if isinstance(entry, Mapping) and "fixed" in entry:
        raise ArgumentError(f"{what}: in place of 'fixed', set the column fix of the design frame.")
    given = {"formula": entry} if entry is None or isinstance(entry, str) else entry
    found = _arguments.options(given, ("formula", "link"), what)
    link = found.get("link", parameter.link)
    # marked calls a multinomial's link "log", as that is the link of its weights.
    choices = {"logit": ["logit", "probit", "cloglog"], "mlogit": ["mlogit", "log"], "log": ["log"]}
    _arguments.one_of(link, choices[parameter.link], f"The link of {parameter.name}")
    if parameter.whole and link != "logit":
        raise ArgumentError(
            f"{parameter.name} is part of a multinomial logit, so has no other link."
        )
    text = found.get("formula", parameter.formula)
    if not isinstance(text, str):
        raise ArgumentError(f"{what}: the formula must be text such as '~sex', not {text!r}.")
    try:
        formula = Formula(text, functions)
    except FormulaError as error:
        raise FormulaError(f"{parameter.name}: {error}") from None
    return formula, parameter.link if parameter.multinomial else link


def design_parameter(
    frame: EditedFrame, formula: Formula, link: str, bins: Mapping[str, Sequence[float]]
) -> ParameterDesign:
    try:
        return _design(frame, formula, link, bins)
    except FormulaError as error:
        ageless = frame.layout.parameter.ages == "none"
        asked = ageless and re.search("uses '([Aa]ge|[Cc]ohort)'", str(error))
        hint = (
            " In this model age is time since arrival. For S, p or Psi, ask for it with the design "
            f"option {{'{frame.name}': {{'since_arrival': True}}}}."
        )
        raise FormulaError(f"{frame.name}: {error}{hint if asked else ''}") from None


def _design(
    frame: EditedFrame, formula: Formula, link: str, bins: Mapping[str, Sequence[float]]
) -> ParameterDesign:
    layout, parameter = frame.layout, frame.layout.parameter
    animals, positions, width = layout.shape
    if parameter.over_time:
        positions, width = 1, positions * width
    names = formula.variables([name for name in frame.frame.columns if isinstance(name, str)])
    columns = {name: frame.column(name) for name in names}
    bins = {name: edges for name, edges in bins.items() if name in columns}
    columns |= {name: pd.Series(binned(columns[name], edges)) for name, edges in bins.items()}
    fix, lengths = frame.fix(), frame.intervals()
    keys = [codes_of(column) for column in columns.values()]
    keys += [values.view(np.int64) for values in (fix, lengths) if values is not None]

    is_weight = np.array(parameter.weights or [False] * width)
    if len(set(is_weight)) > 1:
        keys.append(np.tile(is_weight.view(np.int8), animals * positions))
    if not layout.exists.all():
        keys.append(np.tile(layout.exists.ravel().view(np.int8), animals))

    # Nearly all blocks are repeats, so find the distinct ones first and then only their rows.
    if width > 1:
        rows: Ints
        index, first_block = distinct(*(_distinct_blocks(key, width) for key in keys))
        sample = (first_block[:, None] * width + np.arange(width)).ravel()
        blocks, first = distinct(*(key[sample] for key in keys))
        rows = sample[first]
    else:
        index, rows = distinct(*keys)
        blocks = np.arange(len(rows))
    counts = np.bincount(blocks, np.bincount(index).repeat(width)).astype(np.int64)
    variables = pd.DataFrame(
        {name: column.array.take(rows) for name, column in columns.items()}, index=range(len(rows))
    )
    fix = fix[rows]
    free = np.isnan(fix)

    recipe, matrix, offset = None, np.zeros((len(rows), 0)), np.zeros(len(rows))
    if free.any():
        recipe = (formula if parameter.intercept else formula.without_intercept()).fit(
            variables, counts
        )
        matrix, offset = recipe.matrix(variables), recipe.offset(variables)
    missing = free & ~(np.isfinite(matrix).all(axis=1) & np.isfinite(offset))
    exists = layout.exists.ravel()[rows % layout.exists.size]
    matrix = np.where((free & exists & ~missing)[:, None], matrix, 0)
    kept = np.asarray(matrix.any(axis=0))
    weight = is_weight[rows % width]
    fixed = np.where(weight, links.link("mlogit", fix), links.link(link, np.where(weight, 1, fix)))
    offset = np.where(free, np.where(missing, 0, offset), fixed)
    return ParameterDesign(
        layout, formula.text, link, bins, recipe, kept,
        index.reshape(animals, positions), blocks.reshape(-1, width), variables, fix,
        np.ones(len(rows)) if lengths is None else lengths[rows],
        matrix[:, kept], offset, missing & exists,
    )  # fmt: skip


def _distinct_blocks(key: Ints, width: int) -> Ints:
    table = np.ascontiguousarray(key).reshape(-1, width)
    # Narrow codes are compared eight bytes at a time where they fill them evenly.
    return distinct_rows(table.view(np.int64) if width * key.itemsize % 8 == 0 else table)[0]
