"""Capture-recapture analysis with hidden Markov models.

The names listed in `__all__` are the public interface. Every submodule is private.
"""

from importlib import import_module as _import_module
from typing import Any

from pymarked.errors import *  # noqa: F403
from pymarked.errors import __all__ as _errors

__version__ = "0.1.0"

_HOMES = {
    "design.frames": ["DesignData", "make_design_data"],
    "design.merge": ["merge_design_covariates"],
    "design.process": ["ProcessedData", "process_data"],
    "design.descriptive": ["m_array", "naive_survival", "resight_matrix"],
    "design.ch": ["collapse_ch", "process_ch", "split_ch"],
    "fitting.crm": ["crm"],
    "fitting.model_set": ["create_model_list", "crm_wrapper"],
    "fitting.sim_hmm": ["sim_hmm"],
    "formula": ["model_matrix"],
    "io.datasets": ["load_dataset"],
    "models.dwell": ["hsmm2hmm"],
    "models.builders": [
        "memory_model",
        "mixture_model",
        "transient_model",
        "trap_dependence_model",
        "uncertain_state_model",
    ],
    "models.multievent": ["Multievent"],
    "models.offspring": ["beluga_model", "offspring_age_model", "simple_offspring_model"],
    "results.comparison": ["ModelSet", "lr_test"],
    "results.decoding": ["global_decode", "local_decode", "plot_states"],
    "results.fit": ["Fit"],
    "results.matrices": ["compute_matrices"],
}
__all__ = sorted([*_errors, *(name for names in _HOMES.values() for name in names)])


def __getattr__(name: str) -> Any:
    # numba, scipy and formulaic are slow to import, so they wait until something is used.
    for module, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"pymarked.{module}"), name)
    raise AttributeError(f"module 'pymarked' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
