"""Results as netCDF files that ArviZ opens. They hold numbers and JSON, and never code."""

from odevar.storage.loading import load
from odevar.storage.saving import save, to_arviz

__all__ = ["load", "save", "to_arviz"]
