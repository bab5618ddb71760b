"""R formula text to a reusable recipe for a design matrix. A formula is data and runs no code."""

from pymarked.formula.factors import cut
from pymarked.formula.recipe import Formula, RandomTerm, Recipe, model_matrix
from pymarked.formula.values import level_labels

__all__ = ["Formula", "RandomTerm", "Recipe", "cut", "level_labels", "model_matrix"]
