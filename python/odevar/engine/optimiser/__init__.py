"""Drives the search for the best fit in the core, and returns plain records."""
