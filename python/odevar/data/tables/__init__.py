"""Tables as people save them, read into `Data`. `reader` runs five stages:

    load      a file or a frame      to rows of cells
    locate    rows                   to the table's columns, without titles and notes
    shape     columns                to those of the rows asked for, with time running down
    times     one column             to the times
    numbers   the other columns      to values, limits and labels

`spelling` recognises single cells and names for all of them, and decides nothing. A stage that
cannot be certain of a number either raises an InputError that names the option which settles it,
or says in the `Report` what it took the file to mean.
"""

from odevar.data.tables.load.frames import is_frame
from odevar.data.tables.reader import read_data

__all__ = ["is_frame", "read_data"]
