"""Expanding a formula into its terms. This is the one module that uses formulaic.

formulaic reads the inside of a call as Python, so each variable is handed to it as a plain name.
"""

from dataclasses import dataclass
from functools import lru_cache

from pymarked.errors import FormulaError
from pymarked.formula.syntax import Node, parse

_MOST_TERMS = 2000


@dataclass(frozen=True)
class Terms:
    variables: tuple[Node, ...]  # in order of first appearance
    terms: tuple[tuple[int, ...], ...]  # by degree; each lists its variables in that order
    offsets: tuple[int, ...]
    intercept: bool
    random: tuple[tuple[str, str, tuple[str, ...]], ...]  # left side, bar, grouping columns


@lru_cache(maxsize=1024)
def expand(text: str) -> Terms:
    expander = _Expander(text)
    terms = expander.terms(parse(text), adding=True)
    variables = tuple(expander.variables.values())
    offsets = [k for k, v in enumerate(variables) if v.kind == "call" and v.value == "offset"]
    if any(len(term) > 1 and set(term) & set(offsets) for term in terms):
        raise FormulaError(f"'{text}': an offset cannot be part of an interaction.")
    kept = sorted((term for term in terms if term[0] not in offsets), key=len)
    return Terms(variables, tuple(kept), tuple(offsets), expander.intercept, tuple(expander.random))


_Terms = list[tuple[int, ...]]


class _Expander:
    def __init__(self, text: str) -> None:
        self.text, self.intercept = text, True
        self.variables: dict[str, Node] = {}
        self.random: dict[tuple[str, str, tuple[str, ...]], None] = {}

    def terms(self, node: Node, adding: bool) -> _Terms:
        if node.kind == "brackets" and _is_bar(bar := node.children[0]) and adding:
            for groups in self.groupings(bar.children[1]):
                self.random[str(bar.children[0]), bar.value, groups] = None
            return []
        if node.kind == "brackets":
            return self.terms(node.children[0], adding)
        if node.kind == "number" and str(node) in ("0", "1"):
            self.intercept = adding == (str(node) == "1")
            return []
        if _is_bar(node):
            raise FormulaError(f"'{self.text}': add a random effect in brackets, as in + (1|time).")
        if node.kind == "operator" and node.value in ("+", "-", "*", ":", "/", "^", "%in%"):
            return self.operation(node, adding)
        if node.kind in ("number", "text") or str(node) == ".":
            raise FormulaError(f"'{self.text}': {node} is not a term. Put arithmetic inside I().")
        self.variables.setdefault(str(node), node)
        return [(list(self.variables).index(str(node)),)]

    def groupings(self, node: Node) -> list[tuple[str, ...]]:
        if node.kind == "name":
            return [(node.value,)]
        if node.kind == "operator" and node.value in (":", "/"):
            outer, inner = map(self.groupings, node.children)
            return outer * (node.value == "/") + [outer[-1] + groups for groups in inner]
        raise FormulaError(f"'{self.text}': group by columns, as in a, a:b or a/b, not by {node}.")

    def operation(self, node: Node, adding: bool) -> _Terms:
        symbol = node.value
        left = self.terms(node.children[0], adding) if len(node.children) == 2 else []
        if symbol == "^":
            power = str(node.children[1])
            if not power.isdigit() or int(power) < 2:
                raise FormulaError(f"'{self.text}': the power in {node} must be 2, 3 or the like.")
            result = left
            for _ in range(min(int(power), len(left)) - 1):
                result = self.algebra(left, ":", result)
            return result
        right = self.terms(node.children[-1], adding != (symbol == "-"))
        if symbol == "+":
            return list(dict.fromkeys(left + right))
        if symbol == "-":
            return [term for term in left if term not in right]
        if not left or not right:
            raise FormulaError(f"'{self.text}': {node} needs a variable on each side.")
        if symbol == "%in%":
            # formulaic would add the outer terms too.
            return self.algebra(left, ":", [tuple(sorted({v for term in right for v in term}))])
        return self.algebra(left, symbol, right)

    def algebra(self, left: _Terms, symbol: str, right: _Terms) -> _Terms:
        if len(left) * len(right) > _MOST_TERMS:
            raise FormulaError(f"'{self.text[:200]}' has over {_MOST_TERMS:,} terms. Simplify it.")
        return list(_algebra(f"({_written(left)}){symbol}({_written(right)})"))


def _is_bar(node: Node) -> bool:
    return node.kind == "operator" and node.value in ("|", "||")


def _written(terms: _Terms) -> str:
    return "+".join(":".join(f"v{variable}" for variable in term) for term in terms)


@lru_cache(maxsize=1024)
def _algebra(text: str) -> tuple[tuple[int, ...], ...]:
    from formulaic.parser import DefaultFormulaParser

    terms = DefaultFormulaParser(include_intercept=False).get_terms(text).root
    found = (tuple(sorted({int(factor.expr[1:]) for factor in term.factors})) for term in terms)
    return tuple(dict.fromkeys(found))
