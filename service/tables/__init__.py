"""Tables as people save them. Bytes become rows (`text`, `workbook`), the header and body are found among the rows
(`layout`), and columns get names (`names`) and values (`numbers`). `binding` gives a job the columns that it uses."""

from service.tables.model import Column, Options, Table, TableError
from service.tables.reader import read_table

__all__ = ["Column", "Options", "Table", "TableError", "read_table"]
