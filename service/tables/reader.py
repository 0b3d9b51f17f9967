"""A file's bytes to named columns of numbers, or to the reason why not."""

from collections import Counter

from service.tables import text
from service.tables.body import find_body
from service.tables.decoding import decode_lines
from service.tables.labels import as_labels, holds_labels
from service.tables.layout import SAMPLE_ROWS, find_header, numeric_places
from service.tables.model import (
    MOST_CELLS,
    NOT_A_TABLE,
    Column,
    Options,
    Row,
    Table,
    TableError,
    TooLarge,
    as_text,
    quote,
)
from service.tables.names import usable_names
from service.tables.numbers import Readings, Values, is_number, mark_missing
from service.tables.workbook import is_workbook, read_sheets


def read_table(content: bytes, options: Options | None = None) -> Table:
    """Raises `TableError`."""
    return (_read_workbook if is_workbook(content) else _read_text)(content, options or Options())


def _read_workbook(content: bytes, options: Options) -> Table:
    tables, faults = {}, []
    read = [sheet for sheet in read_sheets(content, options.sheet) if sheet.rows]
    sheets = {sheet.title: sheet.rows for sheet in read}
    for title, rows, notes in read:
        if len(sheets) > 1:
            notes.insert(0, f"The sheet {quote(title)} was read.")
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
    for separator in text.likely_separators(lines, options):
        try:
            table = _read_lines(lines, separator, options, list(notes))
        except TooLarge:
            raise
        except TableError as error:
            faults.append(error)
            continue
        # Split at its spaces, any text may have a line or two that pass for rows.
        spaced = separator in (text.SPACES, text.WIDE_SPACES)
        if table.rows > 2 or not spaced or options.header_row is not None or text.looks_like_table(lines):
            return table
    if faults and (options.header_row is not None or sum(map(bool, lines)) < 2 or text.looks_like_table(lines)):
        raise faults[0]
    opening = quote(next((line.strip() for line in lines if line.strip()), ""))
    raise TableError(
        f"{NOT_A_TABLE}. No column holds numbers throughout, and the file starts with {opening}. "
        "If it is a table after all, such as one of labels only, give the option `header_row`."
    )


def _read_lines(lines: list[str], separator: str, options: Options, notes: list[str]) -> Table:
    rows = list(text.split_rows(lines, separator))
    if options.header_row == 0:
        header, below = _unnamed([row for row in rows if not text.is_comment(lines[row.number - 1])], options, notes)
        if separator == "," and all(is_number(lines[row.number - 1].strip()) for row in below):
            notes.append("Commas were taken to separate columns. If they are decimal marks, give `decimal=comma`.")
    else:
        header, below = _split_at_header(rows, options, notes)
    if comments := {
        row.number for row in rows if row.number > header.number and text.is_comment(lines[row.number - 1])
    }:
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
    if options.header_row == 0:
        return _unnamed(rows, options, notes)
    marked = list(mark_missing(rows, options.missing))
    index = find_header(marked, options.header_row)
    header = rows[index]
    if index:
        notes.append(f"Row {header.number} was taken as the header, and what is above it was left out.")
    elif options.header_row is None and any(map(is_number, header.cells)):
        notes.append(f"Row {header.number} was taken as the header. If it is data, give the option `header_row=0`.")
    return header, marked[index + 1 :]


def _unnamed(rows: list[Row], options: Options, notes: list[str]) -> tuple[Row, list[Row]]:
    """A header made up as row 0, and the rows from the first that is not a title."""
    if not rows:
        raise TableError("The file is empty.")
    sample = rows[:SAMPLE_ROWS]
    widths = Counter(len(row.cells) for row in [row for row in sample if any(map(is_number, row.cells))] or sample)
    width, places = max(widths, key=lambda width: (widths[width], width)), numeric_places(rows)

    def is_title(row: Row) -> bool:
        lone = 0 in places and width > 1 and len(row.filled) == 1 and " " in str(row.at(0))
        return lone or (len(row.cells) != width and not any(is_number(row.at(place)) for place in places))

    if start := next((index for index, row in enumerate(rows) if not is_title(row)), 0):
        notes.append(f"The data start in row {rows[start].number}, and the words above it were left out.")
    return Row(0, [f"column_{place + 1}" for place in range(width)]), list(mark_missing(rows[start:], options.missing))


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
            whose = "the header's" if header.number else "the other rows'"
            raise TableError(f"{where}: the row ends after {len(row.cells)} of {whose} {named} cells. {advice}")
        if not header.number and any(cell != "" for cell in row.cells[named:]):
            raise TableError(f"Row {row.number} has {len(row.cells)} cells, but most rows have {named}.")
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
    filled = [(as_text(header.at(place))[:200], [row.at(place) for row in body]) for place in range(width)]
    filled = [(title, cells) for title, cells in filled if title or any(cell != "" for cell in cells)]
    if not header.number:  # A made-up name is no reason to keep an empty column.
        filled = [(title, cells) for title, cells in filled if any(cell != "" for cell in cells)]
    names = usable_names([title for title, _ in filled])
    chosen = {_column_named(given, names, [title for title, _ in filled]) for given in options.labels}
    readings = {
        name: Readings(cells, options.decimal)
        for name, (_, cells) in zip(names, filled, strict=True)
        if name not in chosen
    }
    proven = {reading.proven_mark() for reading in readings.values()} - {None}
    columns = []
    for name, (title, cells) in zip(names, filled, strict=True):
        if name in chosen or (not readings[name].by_mark and holds_labels(cells)):
            columns.append(as_labels(name, title, cells, notes))
            continue
        values = _choose(readings[name], proven, separator, name, notes)
        if isinstance(values, tuple):
            place, cause = values
            columns.append(Column(name, title, f"Row {body[place].number}, column {quote(title or name)}: {cause}."))
        elif all(value is None for value in values):
            columns.append(Column(name, title, f"Column {quote(title or name)} has no values."))
        else:
            columns.append(Column(name, title, values))
    problems = [column.values for column in columns if isinstance(column.values, str)]
    if len(problems) == len(columns):
        raise TableError(" ".join(["No column can be used.", *problems[:3]]))
    return Table(len(body), columns, notes)


def _column_named(given: str, names: list[str], headers: list[str]) -> str:
    for known, wanted in ((names, given), (headers, given), (names, given.lower())):
        if wanted in known:
            return names[known.index(wanted)]
    raise TableError(f"The option `labels` names {quote(given)}, but the columns are {', '.join(names[:50])}.")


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
