"""Dosing records in the layout of NONMEM, nlmixr2 and Monolix.

`items` finds the columns, `clock` reads the times, `records` each row, and `subjects` groups them.
`time_line` puts a subject's rows on one line, `doses` makes their events, `covariates` their
inputs and `observations` their data. `reader` joins these into experiments.
"""

from odevar.readers.nonmem.reader import read_nonmem

__all__ = ["read_nonmem"]
