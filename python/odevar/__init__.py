"""Fit ODE models to data, with the solver's own error counted in the uncertainty."""

from odevar.exceptions import InferenceError, InferenceWarning, InputError, NoSurvivorsError

__version__ = "0.1.0"
__all__ = ["InferenceError", "InferenceWarning", "InputError", "NoSurvivorsError"]
