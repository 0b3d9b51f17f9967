"""Lines of text to rows of cells, by whichever separator makes sense of them."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from service.tables.layout import SAMPLE_ROWS, find_header
from service.tables.model import MOST_CELLS, MOST_COLUMNS, Cell, Row, TableError, TooLarge
from service.tables.numbers import is_number

SPACES, WIDE_SPACES, NO_SEPARATOR = " ", "  ", "\0"
_SEPARATORS = ("\t", ";", "|", ",", SPACES, WIDE_SPACES)
# A unit in brackets stays with the name before it.
_WORD = re.compile(r'"((?:[^"]|"")*+)"(?![^ \t])|([^ \t]++(?: [(\[](?![-\d.,]*[)\]])[^()\[\]]{1,30}[)\]])?)')
_COMMENT = re.compile(r"#+(?:\s|$)|```")


def likely_separators(lines: list[str], header_row: int | None) -> list[str]:
    """Those under which most of the text is numbers below a header. There are several if they do equally well."""
    if declared := re.fullmatch(r'"?sep=([^"\w])"?', lines[0], re.IGNORECASE):
        return [declared[1]]
    scores, even_from = {}, set[int]()
    for separator in _SEPARATORS:
        rows: list[Row] = []
        with suppress(TableError):  # Reported later, if this turns out to be the separator.
            rows.extend(islice(split_rows(lines, separator), SAMPLE_ROWS + (header_row or 0)))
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
