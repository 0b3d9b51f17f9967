"""Find the header among titles, export details, group names and units."""

import re
from itertools import pairwise

from service.tables.model import Cell, Row, TableError, quote
from service.tables.numbers import MISSING, TRUTHS, is_date, is_number, is_spoilt, is_text, parse

SAMPLE_ROWS = 200

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-=]+|%|°.?|[$€£]|(?:[kcmnµμMG]?(?:[mgslLVAWJNK]|Pa|Hz|mol|Wh)|min|h|d|yr|years?|days?|units?|EUR|USD)"
    r"\^?[23²³]?(?:/\w{1,4})?"
)
_SPOILT_NUMBER = re.compile(r"[-+<>~≈=?]|#[A-Z/0]+[!?]|inf(?:inity)?$|(?:about|approx|ca|circa)\W+\d|n\.?d\.?$", re.I)


def numeric_places(rows: list[Row]) -> list[int]:
    """The columns that hold mostly numbers, judged away from any title."""
    sample = rows[:SAMPLE_ROWS]
    width = max((len(row.cells) for row in sample), default=0)
    with_numbers = [row for row in sample if any(map(is_number, row.cells))]
    if not with_numbers:
        return [place for place in range(width) if any(str(row.at(place)).lower() in TRUTHS for row in sample[1:])]
    columns = ([row.at(place) for row in with_numbers if row.at(place) not in MISSING] for place in range(width))
    return [place for place, cells in enumerate(columns) if cells and 2 * sum(map(is_number, cells)) >= len(cells)]


def find_header(rows: list[Row], given: int | None) -> int:
    """The header's index. It is above every row that looks like data, so that no data is taken for a title."""
    if not rows:
        raise TableError("The file is empty.")
    if given is not None:
        for index, row in enumerate(rows):
            if row.number == given:
                return index
        raise TableError(f"Row {given}, which is given as the header, is empty or past the end.")
    if len(rows) == 1:
        raise TableError(
            "The file has one row, but needs a header and data. If its line ends were lost on the way, send it "
            "unchanged: with curl, use --data-binary, not -d."
        )
    places = numeric_places(rows)
    if not places:
        last = rows[:SAMPLE_ROWS][-1]
        raise TableError(f"No column holds numbers. Row {last.number}, for one, starts with {quote(last.filled[0])}.")
    start = next((index for index in range(min(len(rows), SAMPLE_ROWS)) if _is_data(rows, index, places)), 1)
    below = rows[start : start + SAMPLE_ROWS]
    labelled = [index for index in range(start) if _may_name(rows[index], below, places)]
    # Some names may be numbers, such as years, but only if no row does better.
    worded = [index for index in labelled if not any(is_number(rows[index].at(place)) for place in places)]
    full = [index for index in worded if 2 * len(rows[index].filled) > len(rows[start].filled)]
    wide = [index for index in labelled if len(rows[index].filled) >= len(rows[start].filled)]
    if not (candidates := full or wide[:1] or worded):
        first = next(row for row in rows if any(is_number(row.at(place)) for place in places) or row is rows[-1])
        raise TableError(
            f"Row {first.number} holds numbers, and no row above it names the columns. If the file has no header, "
            "give the option `header_row=0`, and they are named column_1, column_2 and so on. "
            "If it has one, give its row as `header_row`."
        )
    while len(candidates) > 1 and any(_SPOILT_NUMBER.match(str(rows[candidates[-1]].at(place))) for place in places):
        candidates.pop()
    index = candidates[-1]
    if index - 1 in candidates and is_units(rows[index], rows[index - 1]):
        return index - 1
    # A row of group names, or a heading above the first group of rows, fills fewer cells than the header.
    return max(reversed(candidates), key=lambda index: sum(rows[index].at(place) != "" for place in places))


def _may_name(row: Row, below: list[Row], places: list[int]) -> bool:
    """Whether the row can be a header, and is not just data with an odd cell, which would then be lost."""
    cells = {place: row.at(place) for place in places}
    words = {place: cell for place, cell in cells.items() if _is_name(cell)}
    numbers = {place: cell for place, cell in cells.items() if is_number(cell)}
    if not words:
        return False
    if len(set(words.values())) > max(1, len(numbers)):
        return True
    if numbers:
        return min(words) < min(numbers) and _are_names(numbers, below)
    # One word above the numbers. The row is data if another of its cells is like those below it.
    others = [other for other in below if other.cells != row.cells]
    return not any(
        other.at(place) == cell or (is_date(cell) and is_date(other.at(place)))
        for place, cell in enumerate(row.cells)
        if place not in places and is_text(cell)
        for other in others
    )


def _is_name(cell: Cell) -> bool:
    return is_text(cell) and not is_spoilt(cell) and bool(re.search(r"[^\W\d_]|[%$€£]", str(cell)))


def _are_names(numbers: dict[int, Cell], below: list[Row]) -> bool:
    """Years or even steps, such as months or doses, above data that are neither."""

    def orderly(cells: list[Cell]) -> bool:
        values = [value for cell in cells if (value := parse(cell, "point")) is not None]
        steps = {round(after - before, 9) for before, after in pairwise(values)}
        years = all(value.is_integer() and 1700 <= value <= 2200 for value in values)
        return len(values) == len(cells) and (years or (len(values) > 2 and len(steps) == 1 and min(steps) > 0))

    alike = sum(orderly([row.at(place) for place in numbers]) for row in below)
    return orderly(list(numbers.values())) and 4 * alike < len(below)


def _is_data(rows: list[Row], index: int, places: list[int]) -> bool:
    row = rows[index]
    if index == 0 and len(row.filled) == 1 < len(rows[1].filled) and all(map(is_text, rows[1].filled)):
        return False  # A title such as a year.
    cells = [row.at(place) for place in places if row.at(place) not in MISSING]
    if index and cells and all(str(cell).lower() in TRUTHS for cell in cells):
        return True
    return bool(cells) and all(map(is_number, cells))


def is_units(row: Row, header: Row) -> bool:
    units = [str(cell) for cell in row.filled]
    if any(map(is_number, units)) or len(units) > len(header.filled):
        return False
    # A lone 'm' is more likely a name or a category.
    bare = len(units) == 1 and len(units[0]) == 1 and (units[0] != "-" or len(header.cells) == 1)
    return not bare and all(len(unit) < 40 and _UNIT.fullmatch(unit) for unit in units)
