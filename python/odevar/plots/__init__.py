"""Figures. These modules import matplotlib, so they are imported only when a plot is asked for."""
