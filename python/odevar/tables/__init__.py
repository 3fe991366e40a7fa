"""Tables as people save them, read into `Data`.

`text`, `workbook` and `frames` give cells, `layout` finds the table among them, `time_column`
picks its time, `times` and `numbers` read its columns, and `reader` joins these steps.
"""

from odevar.tables.reader import read_data

__all__ = ["read_data"]
