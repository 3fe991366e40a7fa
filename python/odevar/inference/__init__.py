"""The public calls that take a `Problem`: `fit`, `optimize`, `particle_filter` and the rest."""
