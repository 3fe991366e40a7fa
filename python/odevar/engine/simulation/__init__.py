"""From parameters to trajectories and data."""
