"""Where each public name lives."""

from pymarked.design.frames import DesignData as DesignData
from pymarked.design.frames import make_design_data as make_design_data
from pymarked.design.merge import merge_design_covariates as merge_design_covariates
from pymarked.design.process import ProcessedData as ProcessedData
from pymarked.design.process import process_data as process_data
from pymarked.fitting.crm import crm as crm
from pymarked.formula import model_matrix as model_matrix
from pymarked.io.datasets import load_dataset as load_dataset
from pymarked.results.fit import Fit as Fit
