"""The outcome of tune, and its figure."""

from odevar.search.search import Search

__all__ = ["Search"]
