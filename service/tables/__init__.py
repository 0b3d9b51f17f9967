"""Tables as people save them. Bytes become rows (`text`, `workbook`), the header (`layout`) and the data (`body`)
are found among them, and columns get `names`, and `numbers` or `labels`. `binding` gives a job the columns that it
uses."""

from service.tables.model import Column, Options, Table, TableError
from service.tables.reader import read_table

__all__ = ["Column", "Options", "Table", "TableError", "read_table"]
