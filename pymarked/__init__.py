"""Capture-recapture analysis with hidden Markov models.

The names listed in `__all__` are the public interface. Every submodule is private.
"""

import typing as _typing
from importlib import import_module as _import_module

from pymarked.errors import *  # noqa: F403
from pymarked.errors import __all__ as _errors

if _typing.TYPE_CHECKING:
    from pymarked.checking.bootstrap import Bootstrap as Bootstrap
    from pymarked.checking.bootstrap import bootstrap as bootstrap
    from pymarked.checking.bootstrap import bootstrap_gof as bootstrap_gof
    from pymarked.checking.bootstrap import plot_sightings as plot_sightings
    from pymarked.checking.closure import closure_test as closure_test
    from pymarked.checking.gof import gof as gof
    from pymarked.checking.pooling import pool_posteriors as pool_posteriors
    from pymarked.checking.profile import Profile as Profile
    from pymarked.checking.profile import profile as profile
    from pymarked.checking.study import SimulationStudy as SimulationStudy
    from pymarked.checking.study import simulation_study as simulation_study
    from pymarked.design.data.ch import collapse_ch as collapse_ch
    from pymarked.design.data.ch import process_ch as process_ch
    from pymarked.design.data.ch import split_ch as split_ch
    from pymarked.design.data.m_array import m_array as m_array
    from pymarked.design.data.m_array import naive_survival as naive_survival
    from pymarked.design.data.m_array import resight_matrix as resight_matrix
    from pymarked.design.data.process import process_data as process_data
    from pymarked.design.data.processed import ProcessedData as ProcessedData
    from pymarked.design.frames.design_data import DesignData as DesignData
    from pymarked.design.frames.design_data import make_design_data as make_design_data
    from pymarked.design.frames.merge import merge_design_covariates as merge_design_covariates
    from pymarked.fitting.bayes.crm_bayes import crm_bayes as crm_bayes
    from pymarked.fitting.bayes.prior import Prior as Prior
    from pymarked.fitting.crm import crm as crm
    from pymarked.fitting.crm_wrapper import create_model_list as create_model_list
    from pymarked.fitting.crm_wrapper import crm_wrapper as crm_wrapper
    from pymarked.fitting.sim_hmm import sim_hmm as sim_hmm
    from pymarked.formula import model_matrix as model_matrix
    from pymarked.io.datasets.load import load_dataset as load_dataset
    from pymarked.io.fates.telemetry import histories_from_telemetry as histories_from_telemetry
    from pymarked.io.fates.visits import nests_from_visits as nests_from_visits
    from pymarked.io.read import read_histories as read_histories
    from pymarked.io.sightings.histories import histories_from_sightings as histories_from_sightings
    from pymarked.io.tables.recoveries import histories_from_recoveries as histories_from_recoveries
    from pymarked.io.write import write_inp as write_inp
    from pymarked.io.write import write_tables as write_tables
    from pymarked.models.multievent.belugas import beluga_model as beluga_model
    from pymarked.models.multievent.belugas import simple_offspring_model as simple_offspring_model
    from pymarked.models.multievent.builders import memory_model as memory_model
    from pymarked.models.multievent.builders import mixture_model as mixture_model
    from pymarked.models.multievent.builders import transient_model as transient_model
    from pymarked.models.multievent.builders import trap_dependence_model as trap_dependence_model
    from pymarked.models.multievent.builders import uncertain_state_model as uncertain_state_model
    from pymarked.models.multievent.dwell_time import dwell_time_model as dwell_time_model
    from pymarked.models.multievent.dwell_time import hsmm2hmm as hsmm2hmm
    from pymarked.models.multievent.interface import Multievent as Multievent
    from pymarked.models.multievent.offspring import offspring_age_model as offspring_age_model
    from pymarked.results.comparison.likelihood_ratio import lr_test as lr_test
    from pymarked.results.comparison.model_set import ModelSet as ModelSet
    from pymarked.results.fit import Fit as Fit
    from pymarked.results.hidden_states.compute_matrices import compute_matrices as compute_matrices
    from pymarked.results.hidden_states.decoding import global_decode as global_decode
    from pymarked.results.hidden_states.decoding import local_decode as local_decode
    from pymarked.results.hidden_states.decoding import plot_states as plot_states
    from pymarked.results.hidden_states.lifetime import LifetimeSuccess as LifetimeSuccess
    from pymarked.results.hidden_states.lifetime import draw_paths as draw_paths
    from pymarked.results.hidden_states.lifetime import lifetime_success as lifetime_success
    from pymarked.results.nest_success import nest_success as nest_success
    from pymarked.results.posterior import Posterior as Posterior
    from pymarked.results.process_variance import ProcessVariance as ProcessVariance
    from pymarked.results.process_variance import process_variance as process_variance
    from pymarked.results.storage.loading import load_model as load_model

__version__ = "0.3.0"

_HOMES = {
    "checking.bootstrap": ["Bootstrap", "bootstrap", "bootstrap_gof", "plot_sightings"],
    "checking.closure": ["closure_test"],
    "checking.gof": ["gof"],
    "checking.pooling": ["pool_posteriors"],
    "checking.profile": ["Profile", "profile"],
    "checking.study": ["SimulationStudy", "simulation_study"],
    "design.data.ch": ["collapse_ch", "process_ch", "split_ch"],
    "design.data.m_array": ["m_array", "naive_survival", "resight_matrix"],
    "design.frames.design_data": ["DesignData", "make_design_data"],
    "design.frames.merge": ["merge_design_covariates"],
    "design.data.process": ["ProcessedData", "process_data"],
    "fitting.bayes.crm_bayes": ["crm_bayes"],
    "fitting.bayes.prior": ["Prior"],
    "fitting.crm": ["crm"],
    "fitting.crm_wrapper": ["create_model_list", "crm_wrapper"],
    "fitting.sim_hmm": ["sim_hmm"],
    "formula": ["model_matrix"],
    "io.datasets.load": ["load_dataset"],
    "io.fates.telemetry": ["histories_from_telemetry"],
    "io.fates.visits": ["nests_from_visits"],
    "io.read": ["read_histories"],
    "io.sightings.histories": ["histories_from_sightings"],
    "io.tables.recoveries": ["histories_from_recoveries"],
    "io.write": ["write_inp", "write_tables"],
    "models.multievent.builders": [
        "memory_model",
        "mixture_model",
        "transient_model",
        "trap_dependence_model",
        "uncertain_state_model",
    ],
    "models.multievent.dwell_time": ["dwell_time_model", "hsmm2hmm"],
    "models.multievent.interface": ["Multievent"],
    "models.multievent.offspring": ["offspring_age_model"],
    "models.multievent.belugas": ["beluga_model", "simple_offspring_model"],
    "results.comparison.likelihood_ratio": ["lr_test"],
    "results.hidden_states.decoding": ["global_decode", "local_decode", "plot_states"],
    "results.process_variance": ["ProcessVariance", "process_variance"],
    "results.nest_success": ["nest_success"],
    "results.fit": ["Fit"],
    "results.hidden_states.lifetime": ["LifetimeSuccess", "draw_paths", "lifetime_success"],
    "results.storage.loading": ["load_model"],
    "results.hidden_states.compute_matrices": ["compute_matrices"],
    "results.comparison.model_set": ["ModelSet"],
    "results.posterior": ["Posterior"],
}
__all__ = sorted([*_errors, *(name for names in _HOMES.values() for name in names)])


def __getattr__(name: str) -> _typing.Any:
    # numba, scipy and formulaic are slow to import, so they wait until something is used.
    for module, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"pymarked.{module}"), name)
    habits = _import_module("pymarked._habits")
    advice = habits.instead(name, habits.FUNCTIONS, __all__)
    raise AttributeError(f"module 'pymarked' has no attribute {name!r}. {advice}".strip())


def __dir__() -> list[str]:
    return __all__
