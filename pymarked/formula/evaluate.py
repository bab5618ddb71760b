"""Evaluating a formula's variables on a frame, by R's rules."""

import inspect
import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymarked._messages import suggestion
from pymarked.errors import FormulaError
from pymarked.formula.functions import FUNCTIONS, Call, combine, numbers
from pymarked.formula.syntax import Node
from pymarked.formula.values import Value, read_column

Functions = Mapping[str, Callable[..., Any]]

CONSTANTS = {"pi": np.pi, "Inf": np.inf, "NA": np.nan, "TRUE": 1, "T": 1, "FALSE": 0, "F": 0}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
    "^": operator.pow, "%%": operator.mod, "%/%": operator.floordiv,
}  # fmt: skip
_COMPARISONS: dict[str, Callable[..., Any]] = {
    "==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le,
    ">": operator.gt, ">=": operator.ge,
}  # fmt: skip


class Evaluator:
    def __init__(
        self,
        columns: Mapping[str, Value],
        functions: Functions,
        memory: dict[str, Any],
        counts: np.ndarray | None,
    ) -> None:
        self.columns, self.functions, self.memory, self.counts = columns, functions, memory, counts

    def __call__(self, node: Node) -> Value:
        if node.kind == "name" and node.value in self.columns:
            return self.columns[node.value]
        if node.kind == "name":
            constant = CONSTANTS[node.value]
            kind = "logical" if isinstance(constant, int) else "number"
            return Value(kind, np.array([constant], float), (), True)
        if node.kind == "number":
            return Value("number", np.array([float(node.value.rstrip("L"))]), (), True)
        if node.kind == "text":
            return Value("text", np.zeros(1), (node.value,), True)
        values = [self(child) for child in node.children]
        if node.kind == "brackets":
            return values[0]
        try:
            with np.errstate(all="ignore"):
                if node.kind == "call":
                    return self._call(node, values)
                return _operate(node.value, *values)
        except FormulaError as error:
            raise FormulaError(f"In {node}, {error}") from None

    def _call(self, node: Node, values: list[Value]) -> Value:
        pairs = list(zip(node.keywords, values, strict=True))
        plain = [value for keyword, value in pairs if not keyword]
        named = {keyword.replace(".", "_"): value for keyword, value in pairs if keyword}
        if node.value in self.functions:
            return _call_own(self.functions[node.value], plain, named)
        function = FUNCTIONS[node.value]
        parameters = list(inspect.signature(function).parameters.values())[1:]
        valid = [p.name for p in parameters if p.kind != p.VAR_POSITIONAL]
        for name in list(named):
            # R accepts the start of an argument's name, and fills the rest in by position.
            near = [name] if name in valid else [v for v in valid if v.startswith(name)]
            if len(near) != 1:
                spelt = [v.replace("_", ".") for v in valid]
                raise FormulaError(f"there is no argument '{name}'. {suggestion(name, spelt)}")
            named[near[0]] = named.pop(name)
        call = Call(str(node), self.memory, self.counts)
        if any(p.kind == p.VAR_POSITIONAL for p in parameters) and plain and not named:
            return function(call, *plain)
        open_ = [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]
        open_ = [name for name in open_ if name not in named]
        named |= dict(zip(open_, plain, strict=False))
        absent = [p for p in parameters if p.default is p.empty and p.name not in named]
        if absent or len(plain) > len(open_):
            raise FormulaError(f"there are too {'few' if absent else 'many'} arguments.")
        return function(call, **named)


def _call_own(function: Callable[..., Any], plain: list[Value], named: dict[str, Value]) -> Value:
    """A function of the user's. It sees distinct rows only, so it must work row by row."""

    def run(rows: slice) -> pd.Series:
        def array(value: Value) -> Any:
            data = np.array(value.labels(), object) if value.labelled else numbers(value).copy()
            return (data[0] if len(data) == 1 else data) if value.constant else data[rows]

        result = np.asarray(function(*map(array, plain), **{k: array(v) for k, v in named.items()}))
        sizes = {len(v.data[rows]) for v in (*plain, *named.values()) if not v.constant}
        if result.ndim != 1 or {len(result)} != sizes:
            raise FormulaError("the function must return one value for each row.")
        return pd.Series(result)

    whole = run(slice(None))
    for rows in (slice(0, 1), slice(-1, None), slice(None, None, -1)):
        part, expected = run(rows), whole.iloc[rows]
        close = whole.dtype.kind == "f" and np.allclose(part, expected, 1e-9, 0, equal_nan=True)
        if not (close or part.tolist() == expected.tolist()):
            raise FormulaError(
                "the function's value for a row depends on the other rows. Add it to the frame as "
                "a column instead."
            )
    return read_column(whole, "result")


def _operate(symbol: str, left: Value, right: Value | None = None) -> Value:
    if right is None:
        if symbol == "!":
            return combine("logical", lambda x: 1 - np.abs(np.sign(x)), left)
        return combine("number", operator.neg if symbol == "-" else operator.pos, left)
    if symbol in _ARITHMETIC:
        return combine("number", _ARITHMETIC[symbol], left, right)
    if symbol in _COMPARISONS:
        return _compare(symbol, left, right)
    if symbol in ("&", "|"):
        decisive = symbol == "|"

        def logic(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            settled = (np.abs(np.sign(a)) == decisive) | (np.abs(np.sign(b)) == decisive)
            return np.where(settled, decisive, np.where(np.isnan(a + b), np.nan, not decisive))

        return combine("logical", logic, left, right)
    if symbol == "%in%" and right.constant:
        factor, wanted = left.as_factor(), right.labels()
        found = factor.through([level in wanted for level in factor.levels])
        return Value("logical", np.nan_to_num(found, nan="NA" in wanted), (), left.constant)
    if symbol == ":" and left.constant and right.constant:
        start, end = float(numbers(left)[0]), float(numbers(right)[0])
        if abs(end - start) < 1e5:
            steps = np.arange(int(abs(end - start)) + 1) * (1 if end >= start else -1)
            return Value("number", start + steps, (), True)
    raise FormulaError(f"'{symbol}' cannot be used this way.")


def _compare(symbol: str, left: Value, right: Value) -> Value:
    if left.labelled or right.labelled:
        one, other = left.as_factor(), right.as_factor()
        if symbol in ("==", "!="):
            levels = tuple(dict.fromkeys(one.levels + other.levels))
            left, right = (replace(v.recoded(levels), kind="number") for v in (one, other))
        elif "text" not in (left.kind, right.kind):
            # R gives NA here. Factors such as time have numbers for levels, so compare those.
            left, right = (_level_numbers(value) for value in (left, right))

    def compare(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(a) | np.isnan(b), np.nan, _COMPARISONS[symbol](a, b))

    return combine("logical", compare, left, right)


def _level_numbers(value: Value) -> Value:
    found = pd.to_numeric(np.array(value.levels, object), errors="coerce")
    if not value.labelled or np.isnan(found).any():
        return value
    return Value("number", value.through(found), (), value.constant)
