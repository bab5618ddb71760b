"""R formula text to a reusable recipe for a design matrix. A formula is data and runs no code."""

from pymarked.formula.factors import cut
from pymarked.formula.recipe import Formula, Recipe, model_matrix

__all__ = ["Formula", "Recipe", "cut", "model_matrix"]
