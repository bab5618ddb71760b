"""Whether a cell is like the others of its column, which tells data from titles and headers."""

import re
from collections.abc import Iterable
from itertools import zip_longest

CODE = re.compile(r"[^\s,.]{1,4}|\.")


def shape(cell: str) -> frozenset[str]:
    """The kinds of character in it."""
    return frozenset("a" if c.isalpha() else "9" if c.isdigit() else c for c in cell if c != ".")


class Column:
    def __init__(self, cells: Iterable[str]) -> None:
        self.values = set(cells)
        self._shapes = {shape(cell) for cell in self.values if cell}
        self._lengths = {len(cell) for cell in self.values if cell} or {1}
        self._characters = set("".join(self.values))

    def fits(self, cell: str) -> bool:
        """It could be one of the values."""
        if len(cell) > max(self._lengths) + 1:
            return False
        return not self._shapes or shape(cell) in self._shapes or self.spells(cell)

    def spells(self, cell: str) -> bool:
        """It has the length and the characters of the values, as a history or a code would."""
        return len(cell) in self._lengths and set(cell) <= self._characters

    def claims(self, cell: str) -> bool:
        """It fits, and is not just a word."""
        return bool(cell) and (cell in self.values or (self.fits(cell) and "9" in shape(cell)))


def beside(row: list[str], others: list[list[str]]) -> list[tuple[str, Column]]:
    """Each cell of `row`, with what the other rows have in its place."""
    return [(cell, Column(rest)) for cell, *rest in zip_longest(row, *others, fillvalue="")]
