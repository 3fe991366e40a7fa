"""Expressions as graphs: parsed from text or traced from Python, and evaluated with NumPy."""
