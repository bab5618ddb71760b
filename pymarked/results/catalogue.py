"""The distinct real values of the fitted data, each labelled by the variables that matter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymarked.design.columns import codes_of, numeric_factor
from pymarked.design.parameter import ParameterDesign
from pymarked.design.problem import Problem
from pymarked.design.process import covariates_of
from pymarked.design.whole_sets import for_reporting
from pymarked.engine.arrays import Ints, distinct, distinct_rows
from pymarked.results.reals import RealRows


def catalogue(problem: Problem, name: str, unit_scale: bool = True) -> RealRows:
    design, listed, coefficients = for_reporting(problem, name)
    parameter = design.parameter
    scaled = not unit_scale and parameter.per_time and not parameter.multinomial
    complete = ~np.asarray(design.missing[design.blocks].any(axis=1))
    listed = listed & (complete[design.index] | (not parameter.multinomial))
    animal, position = np.nonzero(listed)
    block = design.index[animal, position]

    known = distinct(np.zeros(len(design.fix), int), *map(codes_of, _columns(design.variables)))[0]
    lengths = design.interval.view(np.int64) * scaled
    values, sets = _values(design, distinct(known, design.fix.view(np.int64), lengths)[0])
    cells = _cell_columns(design)
    shown_cells = list(cells) if parameter.multinomial else []

    def entries(context: Mapping[str, Any]) -> tuple[Ints, Ints, list[Ints]]:
        """One (animal and position, cell) for each distinct block and context, with their keys."""
        codes = [codes_of(pd.Series(column)) for column in context.values()]
        first = distinct(block, *codes)[1]
        at, cell = first.repeat(values.shape[1]), np.tile(np.arange(values.shape[1]), len(first))
        usable = ~design.missing[design.blocks[block[at], cell]]
        at, cell = at[usable], cell[usable]
        return at, cell, [known[design.blocks[block[at], cell]], *(code[at] for code in codes)]

    def ambiguous(extra: Mapping[str, Any]) -> bool:
        at, cell, keys = entries({k: v for k, v in extra.items() if k not in cells})
        keys += [codes_of(pd.Series(cells[k]))[cell] for k in cells if k in (*shown_cells, *extra)]
        return len(distinct(*keys, values[block[at], cell])[1]) > len(distinct(*keys)[1])

    # Fixed values and intervals can vary by things that the formula does not name. Add what
    # explains them, then take back whatever the later additions made needless.
    extra: dict[str, Any] = {}
    if ambiguous(extra):
        candidates = {
            **dict(reversed(cells.items())),
            **_context(problem, design, animal, position),
        }
        for column, content in candidates.items():
            if column not in design.variables and column not in shown_cells:
                extra[column] = content
                if not ambiguous(extra):
                    break
        for column in list(extra)[-2::-1]:
            if not ambiguous(fewer := {k: v for k, v in extra.items() if k != column}):
                extra = fewer
    shown_cells += [column for column in cells if column in extra]
    context = {column: content for column, content in extra.items() if column not in cells}

    at, cell, keys = entries(context)
    if parameter.multinomial:
        member = distinct(sets[block[at], cell], *keys[1:])[0]
        first = distinct(member, cell)[1]
    else:
        first = distinct(*keys, *(codes_of(pd.Series(cells[k]))[cell] for k in shown_cells))[1]
        member = np.arange(len(at))
    at, cell, member = at[first], cell[first], member[first]
    row = design.blocks[block[at], cell]
    columns = {column: cells[column][cell] for column in shown_cells}
    columns |= {column: content[at] for column, content in context.items()}
    columns |= {column: design.variables[column].array.take(row) for column in design.variables}
    table = pd.DataFrame(columns, index=range(len(row)))
    if scaled:
        table["time.interval"] = design.interval[row]
    if parameter.over_time:
        table, row, member, cell = _add_first_occasion(design, table, row, member, cell, animal[at])
    order = _order(table, member, cell, parameter.multinomial)
    row, reference = row[order], row[order] < 0
    return RealRows(
        design,
        coefficients,
        table.take(order).reset_index(drop=True),
        np.where(reference[:, None], 0, design.matrix[row]),
        np.where(reference, 0, design.offset[row]),
        np.where(reference, 1, design.fix[row]),
        pd.factorize(member[order])[0],
        design.interval[row] if scaled else np.ones(len(row)),
        np.ones(len(row), bool),
    )


def _columns(table: pd.DataFrame) -> list[pd.Series]:
    return [column for _, column in table.items()]


def _cell_columns(design: ParameterDesign) -> dict[str, Any]:
    if design.parameter.over_time:
        return {"occ": design.layout.occasion[0] + 1}
    return design.layout.cells()


def _values(design: ParameterDesign, identity: Ints) -> tuple[Ints, Ints]:
    """By block and cell, a number for each distinct value and for each distinct set."""
    rows = identity[design.blocks].astype(np.int64)
    parameter, width = design.parameter, rows.shape[1]
    if not parameter.multinomial:
        return rows, rows
    sets = np.empty_like(rows)
    for cells in [list(range(width))] if parameter.over_time else parameter.sets():
        sets[:, cells] = (distinct_rows(rows[:, cells])[0].astype(np.int64) * width + cells[0])[
            :, None
        ]
    # Cells that are impossible are 0 whatever the rest of their set, but sets are listed whole.
    return sets * width + np.arange(width), sets


def _context(
    problem: Problem, design: ParameterDesign, animal: Ints, position: Ints
) -> dict[str, Any]:
    """Columns that might explain a fixed value, the likeliest first."""
    layout = design.layout
    ids = layout.animals[animal]
    covariates = {name: values[ids] for name, values in covariates_of(problem.dp).items()}
    covariates.pop("freq")
    groups = {name: covariates[name] for name in problem.study.groups}
    if design.parameter.occasions == "groups" or design.parameter.over_time:
        return {**groups, **covariates, "id": ids + 1}
    where = animal * layout.shape[1] + position
    clock = {name: values[where] for name, values in layout.clock().items()}
    when = {"time": clock["time"], "occ": layout.occasion[animal, position] + 1}
    rest = {name: clock[name] for name in ("age", "Age", "cohort", "Cohort")}
    return {**when, **groups, **rest, **covariates, "id": ids + 1}


def _add_first_occasion(
    design: ParameterDesign, table: pd.DataFrame, row: Ints, member: Ints, cell: Ints, animal: Ints
) -> tuple[pd.DataFrame, Ints, Ints, Ints]:
    """Give each set its reference, occasion 1, which has no design row. Its row is -1."""
    lead = np.flatnonzero(cell == 0)
    varying = table.columns[table.groupby(member).nunique(dropna=False).max() > 1]
    first = table.take(lead).drop(columns=varying).assign(occ=1)
    joined = pd.concat([table, first], ignore_index=True)
    cell, animal = np.append(cell, np.full(len(lead), -1)), np.append(animal, animal[lead])
    if "time" not in design.bins:
        time = numeric_factor(design.layout.study.times[animal, cell + 1].round(10))
        joined = joined.drop(columns="time", errors="ignore")
        joined.insert(1, "time", time)
    return joined, np.append(row, np.full(len(lead), -1)), np.append(member, member[lead]), cell


def _order(table: pd.DataFrame, member: Ints, cell: Ints, multinomial: bool) -> Ints:
    """Sort by the variables, keeping each set together."""
    ranks = [pd.factorize(column, sort=True)[0] for column in _columns(table)]
    if multinomial:
        lead = np.unique(member, return_index=True, return_inverse=True)
        ranks = [rank for rank in ranks if np.array_equal(rank, rank[lead[1]][lead[2]])]
    return np.lexsort([cell, member, *ranks[::-1]])
