"""Real parameter values, with their standard errors and intervals, for a table of design rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit

from pymarked.design.parameter import ParameterDesign
from pymarked.engine.arrays import Flags, Floats, Ints, starts_of
from pymarked.engine.links import KINDS, Sets
from pymarked.results.solution import Solution

COLUMNS = ["estimate", "se", "lcl", "ucl", "fixed"]


@dataclass(frozen=True)
class RealRows:
    """Design rows ready to evaluate. A multinomial's are whole sets, each on adjacent rows."""

    design: ParameterDesign
    coefficients: slice | Ints
    table: pd.DataFrame  # the variables that matter
    matrix: Floats
    offset: Floats
    fix: Floats
    set: Ints
    power: Floats
    shown: Flags  # the rows asked for; the others only complete their sets

    @cached_property
    def _sets(self) -> Sets:
        size = len(self.fix)
        if self.design.parameter.multinomial:
            sizes, row = np.bincount(self.set), np.arange(size)
        else:
            sizes, row = np.full(size, 2), np.arange(size).repeat(2)
        each = np.ones(len(sizes), np.int64)
        power = 1.0 * each if self.design.parameter.multinomial else self.power
        retained = self.design.parameter.retained * each
        return Sets(starts_of(sizes), KINDS[self.design.link] * each, power, retained, row)

    def eta(self, beta: Floats) -> Floats:
        return self.matrix @ beta[self.coefficients] + self.offset

    def values(self, beta: Floats) -> Floats:
        """The value on every row, shown or not."""
        return self._inverse_link(self.eta(beta))

    def _inverse_link(self, eta: Floats) -> Floats:
        if self.design.link == "log":
            with np.errstate(over="ignore"):
                return np.exp(eta)
        value = self._sets.probabilities(np.nan_to_num(eta, posinf=np.inf, neginf=-np.inf))[0]
        if self.design.parameter.multinomial:
            return np.where(np.bincount(self.set, np.isnan(eta))[self.set] > 0, np.nan, value)
        exact = ~np.isnan(self.fix) & (self.power == 1)
        return np.where(exact, self.fix, np.where(np.isnan(eta), np.nan, value[::2]))

    @cached_property
    def fixed(self) -> Flags:
        """Rows whose value no coefficient moves. A reference cell is not one of them."""
        moves = self.matrix.any(axis=1)
        if not self.design.parameter.multinomial:
            return ~moves & ~np.isnan(self.offset)
        possible = self.fix != 0
        open_sets = (np.bincount(self.set, moves) > 0) & (np.bincount(self.set, possible) > 1)
        return ~(possible & open_sets[self.set])

    def slopes(self, beta: Floats) -> Floats:
        """Each row's gradient on the scale of its interval: its link, or a multinomial's logit."""
        slopes = np.zeros((len(self.fix), len(beta)))
        if not self.design.parameter.multinomial:
            slopes[:, self.coefficients] = self.matrix
            return slopes
        # The logit moves by the row less the mean of the others. Weights are floored, and taken
        # among those others, so that the mean stays exact when one cell has nearly everything.
        weight = np.where(self.fix != 0, np.maximum(np.nan_to_num(self.values(beta)), 1e-200), 0)
        starts = starts_of(np.bincount(self.set))[:-1]
        top = np.zeros(len(weight), bool)
        top[np.lexsort((-weight, self.set))[starts]] = True
        terms = np.column_stack([weight, weight[:, None] * self.matrix])
        lesser = np.add.reduceat(terms * ~top[:, None], starts)[self.set]
        others = np.where(top[:, None], lesser, lesser - terms + terms[top][self.set])
        mean = others[:, 1:] / np.where(others[:, :1] > 0, others[:, :1], 1)
        slopes[:, self.coefficients] = np.where(self.fixed[:, None], 0, self.matrix - mean)
        return slopes

    def scale(self, beta: Floats) -> Floats:
        """The derivative of each value by the quantity whose gradient is `slopes`."""
        value = self.values(beta)
        if self.design.parameter.multinomial:
            return value * (1 - value)
        if self.design.link == "log":
            return value
        eta = np.nan_to_num(self.eta(beta), posinf=np.inf, neginf=-np.inf)
        by_value = np.tile([1.0, 0.0], len(eta))
        return self._sets.pull_back(eta, *self._sets.probabilities(eta), by_value)

    def frame(self, solution: Solution, z: float) -> pd.DataFrame:
        beta = solution.beta
        value = self.values(beta)
        error = np.where(self.fixed, 0, solution.errors(self.slopes))
        error[np.isnan(value)] = np.nan
        if self.design.parameter.multinomial:
            with np.errstate(divide="ignore"):
                logit = np.log(value) - np.log1p(-value)
            lower, upper = expit(logit - z * error), expit(logit + z * error)
        else:
            lower, upper = (self._inverse_link(self.eta(beta) + s * z * error) for s in (-1, 1))
        lower, upper = np.where(self.fixed, value, lower), np.where(self.fixed, value, upper)
        columns = value, error * np.where(self.fixed, 0, self.scale(beta)), lower, upper, self.fixed
        return self.labelled(dict(zip(COLUMNS, columns, strict=True)))

    def labels(self, name: str) -> list[str]:
        """Each row in words, such as ``p(time=4, area=A)``."""
        words = [[f"{column}={value}" for value in values] for column, values in self.table.items()]
        return [f"{name}({', '.join(row)})" for row in zip(*words, strict=True)] or [name] * len(
            self.fix
        )

    def labelled(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        """The rows shown, with these columns after their variables."""
        clashes = {name: f"{name}_" for name in COLUMNS}
        table = self.table[self.shown].rename(columns=clashes).reset_index(drop=True)
        return table.assign(**{name: values[self.shown] for name, values in columns.items()})
