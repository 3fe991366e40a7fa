"""A result as one HTML file, which needs no other file and no network."""

from odevar.report.page import write_report

__all__ = ["write_report"]
