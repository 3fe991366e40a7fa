"""Fit ODE models to data, with the solver's own error counted in the uncertainty."""

from odevar.data import Data
from odevar.definition import (
    Event,
    Experiment,
    Input,
    KalmanError,
    LinearGaussian,
    LogNormal,
    MarkovError,
    Model,
    NegativeBinomial,
    NoError,
    Normal,
    Poisson,
    Problem,
    Solver,
    StudentT,
)
from odevar.exceptions import InferenceError, InferenceWarning, InputError, NoSurvivorsError
from odevar.inference.filtering import particle_filter
from odevar.inference.fitting import fit
from odevar.inference.likelihood import log_likelihood
from odevar.inference.tuning import tune
from odevar.native import get_include
from odevar.problem_file import read_problem
from odevar.results.comparison import compare
from odevar.results.result import Result
from odevar.search import Search
from odevar.simulation.prior import prior_predictive, simulate_batch
from odevar.simulation.solving import simulate, solve
from odevar.storage import load
from odevar.tables import read_data

__version__ = "0.1.0"
__all__ = [
    "Data",
    "Event",
    "Experiment",
    "InferenceError",
    "InferenceWarning",
    "Input",
    "InputError",
    "KalmanError",
    "LinearGaussian",
    "LogNormal",
    "MarkovError",
    "Model",
    "NegativeBinomial",
    "NoError",
    "NoSurvivorsError",
    "Normal",
    "Poisson",
    "Problem",
    "Result",
    "Search",
    "Solver",
    "StudentT",
    "compare",
    "fit",
    "get_include",
    "load",
    "log_likelihood",
    "particle_filter",
    "prior_predictive",
    "read_data",
    "read_problem",
    "simulate",
    "simulate_batch",
    "solve",
    "tune",
]
