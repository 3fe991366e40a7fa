"""Drives the core. The modules here are the one door to it, and the folders go through them.

`simulation`, `samplers` and `optimiser` return plain records, `diagnostics` judges those, and
`runs` joins them into a whole fit.
"""
