"""Lines of text to rows of cells, by whichever separator makes sense of them."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from service.tables.layout import SAMPLE_ROWS, find_header
from service.tables.model import MOST_CELLS, MOST_COLUMNS, Cell, Options, Row, TableError, TooLarge
from service.tables.numbers import is_number, mark_missing

SPACES, WIDE_SPACES, NO_SEPARATOR = " ", "  ", "\0"
_SEPARATORS = ("\t", ";", "|", ",", SPACES, WIDE_SPACES)
# A unit in brackets stays with the name before it.
_WORD = re.compile(r'"((?:[^"]|"")*+)"(?![^ \t])|([^ \t]++(?: [(\[](?![-\d.,]*[)\]])[^()\[\]]{1,30}[)\]])?)')
_COMMENT = re.compile(r"#+(?:\s|$)|```")


def likely_separators(lines: list[str], options: Options) -> list[str]:
    """Those under which most of the text is numbers below a header. There are several if they do equally well."""
    if declared := re.fullmatch(r'"?sep=([^"\w])"?', lines[0], re.IGNORECASE):
        return [declared[1]]
    if (header_row := options.header_row) == 0:
        return [_without_header(lines, options)]
    scores, even_from = {}, set[int]()
    for separator in _SEPARATORS:
        rows = _sample(lines, separator, options)
        with suppress(TableError):
            header = rows[find_header(rows, header_row)]
            body = [row for row in rows if row.number > header.number]
            if len(header.cells) > 1 and 2 * sum(len(row.cells) > 1 for row in body) >= len(body):
                fitting = (cell for row in body if len(row.cells) <= len(header.cells) for cell in row.cells[:50])
                score = sum(len(str(cell)) for cell in fitting if is_number(cell))
                # Dates and names have numbers between spaces too, so a mark that splits the table evenly wins.
                if separator in (SPACES, WIDE_SPACES) and header.number in even_from:
                    continue
                scores[separator] = score
                if score and not separator.isspace() and all(len(row.cells) == len(header.cells) for row in body):
                    even_from.add(header.number)
    best = max(scores.values(), default=0)
    return [separator for separator, score in scores.items() if score == best] or [_by_count(lines, header_row)]


def _sample(lines: list[str], separator: str, options: Options) -> list[Row]:
    rows: list[Row] = []
    with suppress(TableError):  # Reported later, if this turns out to be the separator.
        marked = mark_missing(split_rows(lines, separator), options.missing)
        rows.extend(islice(marked, SAMPLE_ROWS + (options.header_row or 0)))
    return rows


def _without_header(lines: list[str], options: Options) -> str:
    """The first separator that splits most rows of numbers alike. No header shows whether commas are decimal marks."""
    for separator in _SEPARATORS:
        rows = [row for row in _sample(lines, separator, options) if not is_comment(lines[row.number - 1])]
        with_numbers = [row for row in rows if any(map(is_number, row.cells))]
        widths = Counter(len(row.cells) for row in with_numbers if len(row.cells) > 1)
        if 2 * max(widths.values(), default=0) <= len(with_numbers) or 4 * len(with_numbers) < len(rows):
            continue
        # Split at its commas, '1,5 2,5' has the cell '5 2'.
        cells = [str(cell) for row in with_numbers for cell in row.cells]
        decimal = options.decimal == "comma" and not any("," in cell for cell in cells)
        if separator != "," or not (decimal or any(re.fullmatch(r"\d+\s+[-+]?\d+", cell) for cell in cells[1:-1])):
            return separator
    return NO_SEPARATOR if options.decimal == "comma" else _by_count(lines, None)


def looks_like_table(lines: list[str]) -> bool:
    """Unlike prose, a table has numbers at one place in many rows of one length, or is largely made of numbers."""
    for separator in (*_SEPARATORS, NO_SEPARATOR):
        rows = _sample(lines, separator, Options())
        found = Counter((len(row.cells), place) for row in rows for place, x in enumerate(row.cells) if is_number(x))
        most = max(found.values(), default=0)
        if most >= 5 or (most and 2 * most >= len(rows)) or 3 * found.total() > sum(len(row.filled) for row in rows):
            return True
    return False


def _by_count(lines: list[str], header_row: int | None) -> str:
    """The file has one column, or else is faulty, and the separator only serves to say how."""
    sample = [line for line in lines[(header_row or 1) - 1 :][:SAMPLE_ROWS] if line.strip()]
    cells = [line.strip().strip('"') for line in sample]
    if cells and not is_number(cells[0]) and 2 * sum(map(is_number, cells)) >= len(cells):
        return NO_SEPARATOR
    common = (mark for mark in _SEPARATORS if 2 * sum(mark in line.strip() for line in sample) > len(sample))
    return next(common, NO_SEPARATOR)


def split_rows(lines: list[str], separator: str) -> Iterator[Row]:
    total = 0
    records = _spaced(lines, separator) if separator in (SPACES, WIDE_SPACES) else _delimited(lines, separator)
    for number, fields in records:
        total += len(fields)
        if total > MOST_CELLS or len(fields) > MOST_COLUMNS:
            raise TooLarge
        cells: list[Cell] = [field.strip() for field in fields]
        if any(cells):
            yield Row(number, cells)
        elif lines[number - 1] == '""':  # How a table of one column writes a missing value.
            yield Row(number, ["NA"])


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def _spaced(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(lines, 1):
        line = line.strip().removeprefix("# ")  # NumPy writes its header as a comment.
        if separator == WIDE_SPACES:
            yield number, re.split(r"[ \t]{2,}|\t", line, maxsplit=MOST_COLUMNS)
        else:
            yield number, [word[2] or word[1] for word in islice(_WORD.finditer(line), MOST_COLUMNS + 1)]


def _delimited(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    # Strict, since a quote that is left open would otherwise swallow the rows below it without a word.
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True)
    while (number := reader.line_num + 1) <= len(lines):
        line = lines[number - 1]
        try:
            yield number, next(reader)
        except csv.Error:
            if len(line) > csv.field_size_limit():
                raise TableError(f"Row {number} has a cell of over {csv.field_size_limit():,} characters.") from None
            if reader.line_num > number or line.count('"') % 2:
                raise TableError(f"Row {number} opens a quote that is not closed at the end of a cell.") from None
            yield number, next(csv.reader([line], delimiter=separator, skipinitialspace=True))
