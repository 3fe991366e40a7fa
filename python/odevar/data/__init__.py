"""Times and columns of values, and `tables`, which reads them from files and data frames."""

from odevar.data.data import Data

__all__ = ["Data"]
