"""A file's bytes to named columns of numbers, or to the reason why not."""

from service.tables import text
from service.tables.body import find_body
from service.tables.decoding import decode_lines
from service.tables.layout import find_header, numeric_places
from service.tables.model import MOST_CELLS, Column, Options, Row, Table, TableError, TooLarge, quote
from service.tables.names import usable_names
from service.tables.numbers import Readings, Values, is_number
from service.tables.workbook import is_workbook, read_sheets


def read_table(content: bytes, options: Options | None = None) -> Table:
    """Raises `TableError`."""
    return (_read_workbook if is_workbook(content) else _read_text)(content, options or Options())


def _read_workbook(content: bytes, options: Options) -> Table:
    tables, faults = {}, []
    sheets = {title: rows for title, rows in read_sheets(content, options.sheet).items() if rows}
    for title, rows in sheets.items():
        notes = [f"The sheet {quote(title)} was read."] if len(sheets) > 1 else []
        try:
            header, below = _split_at_header(rows, options, notes)
            tables[title] = _table(header, find_body(header, below, notes), None, options, notes)
        except TableError as error:
            faults.append(f"Sheet {quote(title)}: {error}")
    # A sheet of numbers counts even if it is faulty: it may be the one that was meant.
    rivals = [title for title, rows in sheets.items() if sum(any(map(is_number, row.cells)) for row in rows[:50]) > 2]
    if len(titles := list(dict.fromkeys([*tables, *rivals]))) > 1:
        raise TableError(f"Several sheets hold tables: {', '.join(map(quote, titles))}. Give the option `sheet`.")
    if not tables:
        raise TableError(" ".join(faults[:5]) or "The workbook is empty.")
    return tables[titles[0]]


def _read_text(content: bytes, options: Options) -> Table:
    notes: list[str] = []
    lines = decode_lines(content, options.encoding, notes)
    faults = []
    for separator in text.likely_separators(lines, options.header_row):
        try:
            return _read_lines(lines, separator, options, list(notes))
        except TableError as error:
            faults.append(error)
    raise faults[0]


def _read_lines(lines: list[str], separator: str, options: Options, notes: list[str]) -> Table:
    header, below = _split_at_header(list(text.split_rows(lines, separator)), options, notes)
    if comments := {row.number for row in below if text.is_comment(lines[row.number - 1])}:
        notes.append(f"Rows that start with # were left out, from row {min(comments)}.")
        below = [row for row in below if row.number not in comments]
    body = find_body(header, below, notes)
    width = len(header.cells)
    # R leaves the column of row names out of the header.
    if separator != "," and all(len(row.cells) == width + 1 and lines[row.number - 1][0] == '"' for row in body):
        header = Row(header.number, ["", *header.cells])
    _check_widths(header, body, separator)
    return _table(header, body, separator, options, notes)


def _split_at_header(rows: list[Row], options: Options, notes: list[str]) -> tuple[Row, list[Row]]:
    index = find_header(rows, options.header_row)
    if index:
        notes.append(f"Row {rows[index].number} was taken as the header, and what is above it was left out.")
    return rows[index], rows[index + 1 :]


def _check_widths(header: Row, body: list[Row], separator: str) -> None:
    """A row with a cell too many or too few has its values under the wrong names."""
    named = max(place for place, cell in enumerate(header.cells, 1) if cell != "")
    spaced = separator in (text.SPACES, text.WIDE_SPACES)
    # Text at the end of a row, such as a remark, is often left off where there is none.
    needed = named if spaced else min(named, max(numeric_places(body), default=0) + 1)
    for row in body:
        if len(row.cells) < needed:
            advice = "Write NA for a missing value" + (", and put names with spaces in quotes." if spaced else ".")
            where = f"Row {row.number}, column {quote(header.cells[len(row.cells)])}"
            raise TableError(f"{where}: the row ends after {len(row.cells)} of the header's {named} cells. {advice}")
        for place, cell in enumerate(row.cells[named:], named):
            if cell != "" and (place >= len(header.cells) or is_number(cell)):
                raise TableError(
                    f"Row {row.number}, column {place + 1}: {quote(cell)} has no name in the header, row "
                    f"{header.number}. Name the column or, if a cell holds the separator, put that cell in quotes."
                )


def _table(header: Row, body: list[Row], separator: str | None, options: Options, notes: list[str]) -> Table:
    width = max(len(row.cells) for row in (header, *body))
    if width * len(body) > MOST_CELLS:
        raise TooLarge
    headers, readings = [], []
    for place in range(width):
        cells, title = [row.at(place) for row in body], header.at(place)
        if title != "" or any(cell != "" for cell in cells):
            headers.append(f"{title:.15g}" if isinstance(title, float) else title[:200])
            readings.append(Readings(cells, options.decimal))
    proven = {reading.proven_mark() for reading in readings} - {None}
    columns = []
    for name, title, reading in zip(usable_names(headers), headers, readings, strict=True):
        values = _choose(reading, proven, separator, name, notes)
        if isinstance(values, tuple):
            place, cause = values
            columns.append(Column(name, title, f"Row {body[place].number}, column {quote(title or name)}: {cause}."))
        elif all(value is None for value in values):
            columns.append(Column(name, title, f"Column {quote(title or name)} has no values."))
        else:
            columns.append(Column(name, title, values))
    if all(isinstance(column.values, str) for column in columns):
        raise TableError(" ".join(["No column can be used.", *(str(column.values) for column in columns[:3])]))
    return Table(len(body), columns, notes)


def _choose(
    reading: Readings, proven: set[str | None], separator: str | None, name: str, notes: list[str]
) -> Values | tuple[int, str]:
    """The column's values, or the place and cause of its fault."""
    if not reading.by_mark:
        return reading.fault()
    if reading.has_percentages:
        notes.append(f"In column {quote(name)}, percentages were read as fractions: 5% is 0.05.")
    if not reading.ambiguous:
        return next(iter(reading.by_mark.values()))
    mark = reading.likely_mark(separator) if not proven else next(iter(proven)) if len(proven) == 1 else None
    # One quoted list such as "1,2" must not turn every 1.234 of an ordinary CSV file into a thousand.
    if mark is None or (separator == "," and mark == "comma" and reading.likely_mark(separator) == "point"):
        return reading.ambiguity()
    if not proven and (mark == "comma" or reading.has_commas):
        notes.append(f"In column {quote(name)}, the decimal mark was taken to be a {mark}; see the option `decimal`.")
    return reading.by_mark[mark]
