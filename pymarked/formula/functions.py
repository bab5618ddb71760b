"""The R functions that a formula may call."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymarked._messages import listing
from pymarked.errors import FormulaError
from pymarked.formula import bases
from pymarked.formula.factors import cut
from pymarked.formula.values import Value

_WIDEST = 1000


@dataclass(frozen=True)
class Call:
    """One call in a formula, with its memory of the fitted data."""

    text: str
    memory: dict[str, Any]
    counts: np.ndarray | None  # None once fitted

    def remember(self, learn: Callable[[], Any]) -> Any:
        if self.counts is not None:
            self.memory[self.text] = learn()
        return self.memory[self.text]

    def learn(self, x: Value, learn: Callable[[np.ndarray, np.ndarray], Any]) -> Any:
        """Remember something of the values that are present, given how often each stands."""

        def from_present() -> Any:
            data = numbers(x)
            present = np.isfinite(data)
            if not present.any():
                raise FormulaError("it has no values that are not missing.")
            counts = np.ones(len(data)) if x.constant or self.counts is None else self.counts
            return learn(data[present], counts[present])

        return self.remember(from_present)


def numbers(value: Value) -> np.ndarray:
    if value.labelled:
        raise FormulaError(
            "it needs numbers, but is given a factor or text. For time, age and cohort use the "
            "numeric columns Time, Age and Cohort."
        )
    if value.data.ndim > 1:
        raise FormulaError("it needs one column, but is given several.")
    return value.data


def combine(kind: str, function: Callable[..., Any], *values: Value) -> Value:
    """Apply an element-wise function. R would recycle a short vector; that is refused."""
    constant = all(value.constant for value in values)
    sizes = {len(value.data) for value in values if value.constant} - {1}
    if len(sizes) > constant:
        raise FormulaError("it mixes vectors of different lengths. To match a list, use %in%.")
    return Value(kind, np.asarray(function(*map(numbers, values)), float), (), constant)


def _given(value: Value) -> np.ndarray:
    if not value.constant:
        raise FormulaError("its options must be constants, not columns.")
    return numbers(value)


def _one(value: Value | None, default: float) -> float:
    if value is not None and (len(_given(value)) != 1 or not np.isfinite(value.data[0])):
        raise FormulaError("an option needs a single number.")
    return default if value is None else float(value.data[0])


def _size(value: Value | None, default: int) -> int:
    size = _one(value, default)
    if size != int(size) or not 1 <= size <= _WIDEST:
        raise FormulaError(f"a degree or count must be a whole number from 1 to {_WIDEST}.")
    return int(size)


def _elementwise(function: Callable[..., Any]) -> Callable[..., Value]:
    return lambda call, x: combine("number", function, x)


def _summary(function: Callable[[np.ndarray, np.ndarray], Any]) -> Callable[..., Value]:
    def summarise(call: Call, x: Value, *, na_rm: Value | None = None) -> Value:
        found = call.learn(x, lambda *data: np.atleast_1d(function(*data)).tolist())
        return Value("number", np.array(found, float), (), True)

    return summarise


def _variance(x: np.ndarray, counts: np.ndarray) -> float:
    return counts @ (x - np.average(x, weights=counts)) ** 2 / (counts.sum() - 1)


def _c(call: Call, *values: Value) -> Value:
    if not values or not all(value.constant for value in values):
        raise FormulaError("c() takes constants.")
    if not any(value.labelled for value in values):
        return Value(values[0].kind if len({v.kind for v in values}) == 1 else "number",
                     np.concatenate([value.data for value in values]), (), True)  # fmt: skip
    codes, levels = pd.factorize(np.array([t for value in values for t in value.labels()], object))
    return Value("text", codes.astype(float), tuple(levels), True)


def _ifelse(call: Call, test: Value, yes: Value, no: Value) -> Value:
    def pick(test: Any, yes: Any, no: Any) -> Any:
        return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))

    if "factor" in (yes.kind, no.kind):
        raise FormulaError("R would return a factor's codes here. Use as.character() on it.")
    if not (yes.labelled or no.labelled):
        return combine(
            "logical" if yes.kind == no.kind == "logical" else "number", pick, test, yes, no
        )
    levels = tuple(dict.fromkeys(yes.as_factor().levels + no.as_factor().levels))
    codes = (replace(value.as_factor().recoded(levels), kind="number") for value in (yes, no))
    return replace(combine("text", pick, test, *codes), levels=levels)


def _as_numeric(call: Call, x: Value) -> Value:
    if x.kind == "text":
        data = x.through(pd.to_numeric(np.array(x.levels, object), errors="coerce"))
        return Value("number", data, (), x.constant)
    return Value("number", x.data + (x.kind == "factor"), (), x.constant)


def _factor(
    call: Call, x: Value, levels: Value | None = None, labels: Value | None = None
) -> Value:
    found = x.as_factor()
    known = tuple(levels.labels() if levels else call.remember(lambda: list(found.levels)))
    if not levels and (unseen := [level for level in found.levels if level not in known]):
        raise FormulaError(f"the fitted data had no level {listing(unseen, 'or')}.")
    return _relabel(found.recoded(known), labels)


def _relabel(factor: Value, labels: Value | None) -> Value:
    if labels is None:
        return factor
    if not labels.constant or len(labels.data) != len(factor.levels):
        raise FormulaError(f"it needs {len(factor.levels)} labels.")
    return replace(factor, levels=tuple(labels.labels())).recoded(
        tuple(dict.fromkeys(labels.labels()))
    )


def _relevel(call: Call, x: Value, ref: Value) -> Value:
    factor = x if x.kind == "factor" else _factor(call, x)
    first = ref.labels()[0]
    if not ref.labelled and 1 <= _one(ref, 0) <= len(factor.levels):
        first = factor.levels[int(ref.data[0]) - 1]
    elif not ref.labelled or first not in factor.levels:
        raise FormulaError(f"ref must be one of {listing(factor.levels, 'or')}, in quotes.")
    return factor.recoded(tuple(dict.fromkeys([first, *factor.levels])))


def _cut(
    call: Call, x: Value, breaks: Value, labels: Value | None = None,
    include_lowest: Value | None = None, right: Value | None = None, dig_lab: Value | None = None,
) -> Value:  # fmt: skip
    def even(data: np.ndarray, counts: np.ndarray) -> list[float]:
        edges = np.linspace(data.min(), data.max(), _size(breaks, 1) + 1)
        edges[[0, -1]] += np.ptp(data) / 1000 * np.array([-1, 1])
        return edges.tolist()

    edges = call.learn(x, even) if len(_given(breaks)) == 1 else breaks.data.tolist()
    closed = bool(_one(include_lowest, 0)), bool(_one(right, 1))
    bins = cut(numbers(x), edges, *closed, min(_size(dig_lab, 3), 17))
    codes = np.where(bins.codes < 0, np.nan, bins.codes)
    return _relabel(Value("factor", codes, tuple(bins.categories)), labels)


def _scale(call: Call, x: Value, center: Value | None = None, scale: Value | None = None) -> Value:
    def learn(data: np.ndarray, counts: np.ndarray) -> list[float]:
        middle, width = _one(center, 1), _one(scale, 1)
        if center is None or center.kind == "logical":
            middle *= float(np.average(data, weights=counts))
        if scale is None or scale.kind == "logical":
            width = np.sqrt(counts @ (data - middle) ** 2 / (counts.sum() - 1)) if width else 1
        return [middle, float(width)]

    middle, width = call.learn(x, learn)
    return Value("number", (numbers(x) - middle) / width)


def _knots(
    call: Call, x: Value, df: Value | None, knots: Value | None, ends: Value | None, own: int
) -> tuple[np.ndarray, np.ndarray]:
    """Interior and boundary knots, for a basis with `own` columns before any interior knot."""

    def learn(data: np.ndarray, counts: np.ndarray) -> list[list[float]]:
        bounds = np.array([data.min(), data.max()]) if ends is None else np.sort(_given(ends))
        if len(bounds) != 2 or not np.isfinite(bounds).all():
            raise FormulaError("Boundary.knots needs two numbers.")
        if knots is not None:
            return [_given(knots).tolist(), bounds.tolist()]
        if _size(df, own) < own:
            raise FormulaError(f"df must be at least {own}.")
        inner = bases.place_knots(data, counts, _size(df, own) - own, bounds)
        return [inner.tolist(), bounds.tolist()]

    inner, bounds = call.learn(x, learn)
    return np.array(inner), np.array(bounds)


def _bs(
    call: Call, x: Value, df: Value | None = None, knots: Value | None = None,
    degree: Value | None = None, intercept: Value | None = None,
    Boundary_knots: Value | None = None,
) -> Value:  # fmt: skip
    order, whole = _size(degree, 3), bool(_one(intercept, 0))
    inner, ends = _knots(call, x, df, knots, Boundary_knots, order + whole)
    bases.warn_outside(numbers(x), ends, call.text)
    return Value("number", bases.bs(numbers(x), inner, ends, order, whole))


def _ns(
    call: Call, x: Value, df: Value | None = None, knots: Value | None = None,
    intercept: Value | None = None,
    Boundary_knots: Value | None = None,
) -> Value:  # fmt: skip
    whole = bool(_one(intercept, 0))
    inner, ends = _knots(call, x, df, knots, Boundary_knots, 1 + whole)
    return Value("number", bases.ns(numbers(x), inner, ends, whole))


def _poly(call: Call, x: Value, degree: Value | None = None, *, raw: Value | None = None) -> Value:
    order = _size(degree, 1)
    if _one(raw, 0):
        return Value("number", numbers(x)[:, None] ** np.arange(1, order + 1))
    recurrence = call.learn(
        x, lambda data, counts: list(bases.poly_recurrence(data, counts, order))
    )
    return Value("number", bases.poly(numbers(x), *recurrence))


def _quantile(call: Call, x: Value, probs: Value, *, na_rm: Value | None = None) -> Value:
    if not np.all((_given(probs) >= 0) & (probs.data <= 1)):
        raise FormulaError("probs must lie between 0 and 1.")
    return _summary(lambda data, counts: bases.quantiles(data, counts, probs.data))(call, x)


def _log(call: Call, x: Value, base: Value | None = None) -> Value:
    return combine("number", lambda data: np.log(data) / np.log(_one(base, np.e)), x)


def _round(call: Call, x: Value, digits: Value | None = None) -> Value:
    return combine("number", lambda data: np.round(data, int(np.clip(_one(digits, 0), -99, 99))), x)


_ELEMENTWISE = {
    "abs": np.abs, "sign": np.sign, "sqrt": np.sqrt, "exp": np.exp, "expm1": np.expm1,
    "log2": np.log2, "log10": np.log10, "log1p": np.log1p, "sin": np.sin, "cos": np.cos,
    "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "tanh": np.tanh,
    "floor": np.floor, "ceiling": np.ceil, "trunc": np.trunc, "plogis": special.expit,
    "qlogis": special.logit, "pnorm": special.ndtr, "qnorm": special.ndtri,
}  # fmt: skip

FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: _elementwise(function) for name, function in _ELEMENTWISE.items()},
    "I": lambda call, x: x,
    "offset": lambda call, x: Value("number", numbers(x), (), x.constant),
    "c": _c,
    "log": _log,
    "round": _round,
    "pmin": lambda call, x, *more: combine("number", lambda *v: reduce(np.minimum, v), x, *more),
    "pmax": lambda call, x, *more: combine("number", lambda *v: reduce(np.maximum, v), x, *more),
    "ifelse": _ifelse,
    "is.na": lambda call, x: Value("logical", np.isnan(x.data).astype(float), (), x.constant),
    "as.numeric": _as_numeric,
    "as.integer": lambda call, x: combine("number", np.trunc, _as_numeric(call, x)),
    "as.logical": lambda call, x: combine("logical", lambda data: np.abs(np.sign(data)), x),
    "as.character": lambda call, x: replace(x.as_factor(), kind="text"),
    "factor": _factor,
    "as.factor": lambda call, x: x if x.kind == "factor" else _factor(call, x),
    "relevel": _relevel,
    "cut": _cut,
    "scale": _scale,
    "bs": _bs,
    "ns": _ns,
    "poly": _poly,
    "mean": _summary(lambda x, counts: np.average(x, weights=counts)),
    "median": _summary(lambda x, counts: bases.quantiles(x, counts, np.array([0.5]))),
    "var": _summary(_variance),
    "sd": _summary(lambda x, counts: np.sqrt(_variance(x, counts))),
    "min": _summary(lambda x, counts: x.min()),
    "max": _summary(lambda x, counts: x.max()),
    "quantile": _quantile,
}
