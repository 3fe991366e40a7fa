"""The calls that run the core."""
