"""Reading R expressions into trees, and writing them back as R spells them."""

import re
from dataclasses import dataclass
from typing import NoReturn

from pymarked._levels import number_label
from pymarked.errors import FormulaError

_LONGEST, _DEEPEST = 20_000, 200
_NAME = r"(?:[^\W\d_]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)|(?P<name>{_NAME})
    |`(?P<quoted>[^`]+)`|(?P<text>"[^"\\]*"|'[^'\\]*')
    |(?P<symbol>%[^%\s]*%|\*\*|[<>=!]=|\|\||&&|[-+*/^:<>=!&|(),~]))""",
    re.VERBOSE,
)
# R's binding powers. Unary minus lies between ":" and "^".
_POWER = {"~": 1, "|": 2, "||": 2, "&": 3, "&&": 3, "+": 6, "-": 6, "*": 7, "/": 7, ":": 9, "^": 11}
_POWER |= dict.fromkeys(["<", ">", "<=", ">=", "==", "!="], 5)
_UNSPACED = ("/", "^", ":", "%%", "%/%")


@dataclass(frozen=True)
class Node:
    kind: str  # number, text, name, call, operator or brackets
    value: str
    children: tuple["Node", ...] = ()
    keywords: tuple[str, ...] = ()  # for a call: each argument's name, or ""

    def __str__(self) -> str:
        parts = [str(child) for child in self.children]
        if self.kind == "call":
            named = zip(self.keywords, parts, strict=True)
            return f"{self.value}({', '.join(f'{k} = {p}' if k else p for k, p in named)})"
        if self.kind == "operator":
            symbol = self.value if self.value in _UNSPACED else f" {self.value} "
            return self.value + parts[0] if len(parts) == 1 else symbol.join(parts)
        if self.kind == "name":
            return self.value if re.fullmatch(_NAME, self.value) else f"`{self.value}`"
        if self.kind == "number":
            return self.value if self.value[-1] == "L" else number_label(float(self.value))
        return f'"{self.value}"' if self.kind == "text" else f"({parts[0]})"

    def walk(self) -> list["Node"]:
        return [self, *(node for child in self.children for node in child.walk())]


def parse(text: str) -> Node:
    if len(text) > _LONGEST:
        raise FormulaError(f"The formula is longer than {_LONGEST:,} characters. Shorten it.")
    return _Parser(text).whole()


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.next, self.depth = text, 0, 0
        self.tokens: list[tuple[str, str, int]] = []
        position = 0
        while position < len(text.rstrip()):
            match = _TOKEN.match(text, position)
            if match is None:
                self.fail(len(text) - len(text[position:].lstrip()))
            kind = str(match.lastgroup)
            self.tokens.append(
                (kind, "^" if match[kind] == "**" else match[kind], match.start(kind))
            )
            position = match.end()
        self.tokens.append(("end", "", len(text)))

    def fail(self, position: int) -> NoReturn:
        rest = self.text[position:]
        where = f"at '{rest[:20]}'" if rest else "past its end: a term or a ')' is missing"
        raise FormulaError(f"The formula '{self.text[:200]}' cannot be read {where}.")

    def peek(self, ahead: int = 0) -> str:
        kind, value, _ = self.tokens[min(self.next + ahead, len(self.tokens) - 1)]
        return value if kind == "symbol" else ""

    def expect(self, symbol: str) -> None:
        if self.peek() != symbol:
            self.fail(self.tokens[self.next][2])
        self.next += 1

    def whole(self) -> Node:
        self.next += self.peek() == "~"
        tree = self.expression(0)
        if self.tokens[self.next][0] != "end":
            self.fail(self.tokens[self.next][2])
        if any(node.kind == "operator" and node.value == "~" for node in tree.walk()):
            raise FormulaError(f"'{self.text}' has a left-hand side. Start the formula with '~'.")
        return tree

    def expression(self, least: int) -> Node:
        depth = self.depth
        self.descend()
        left = self.operand()
        while (power := 8 if self.peek().startswith("%") else _POWER.get(self.peek(), 0)) > least:
            symbol = self.peek()
            self.next += 1
            self.descend()
            left = Node("operator", symbol, (left, self.expression(power - (symbol == "^"))))
        self.depth = depth
        return left

    def descend(self) -> None:
        self.depth += 1
        if self.depth > _DEEPEST:
            raise FormulaError(f"The formula has more than {_DEEPEST} terms or brackets in a row.")

    def operand(self) -> Node:
        kind, value, position = self.tokens[self.next]
        self.next += 1
        if kind == "name" and self.peek() == "(":
            return self.call(value)
        if kind in ("number", "name", "quoted", "text"):
            return Node(
                "name" if kind == "quoted" else kind, value[1:-1] if kind == "text" else value
            )
        if value in ("-", "+", "!"):
            return Node("operator", value, (self.expression(4 if value == "!" else 10),))
        if value != "(":
            self.fail(position)
        inner = self.expression(0)
        self.expect(")")
        return Node("brackets", "(", (inner,))

    def call(self, name: str) -> Node:
        self.expect("(")
        arguments: list[Node] = []
        keywords = []
        while self.peek() != ")":
            if arguments:
                self.expect(",")
            named = self.tokens[self.next][0] == "name" and self.peek(1) == "="
            keywords.append(self.tokens[self.next][1] if named else "")
            self.next += 2 * named
            arguments.append(self.expression(0))
        self.next += 1
        return Node("call", name, tuple(arguments), tuple(keywords))
