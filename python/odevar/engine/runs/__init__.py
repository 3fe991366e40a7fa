"""Whole runs, from a call's arguments to its record."""
