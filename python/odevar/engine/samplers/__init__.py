"""Drives the core's samplers a stage at a time, and returns plain records."""
