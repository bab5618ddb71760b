"""Capture-recapture analysis with hidden Markov models.

The names listed in `__all__` are the public interface. Every submodule is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from pymarked.errors import *  # noqa: F403
from pymarked.errors import __all__ as _errors

if TYPE_CHECKING:
    from pymarked._public import *  # noqa: F403

__version__ = "0.1.0"

__all__ = [
    "DesignData",
    "Fit",
    "ProcessedData",
    "crm",
    "load_dataset",
    "make_design_data",
    "merge_design_covariates",
    "model_matrix",
    "process_data",
]
__all__ += _errors


def __getattr__(name: str) -> Any:
    # numba, scipy and formulaic are slow to import, so they wait until something is used.
    if name not in __all__:
        raise AttributeError(f"module 'pymarked' has no attribute {name!r}")
    return getattr(_import_module("pymarked._public"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
