"""Fit ODE models to data, with the solver's own error counted in the uncertainty."""

import lazy_loader

from odevar import native  # noqa: F401  (chooses the instruction set now)

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
