"""Find the header and the body among titles, units, totals and footnotes."""

import math
import re
from itertools import pairwise

from service.tables.model import Row, TableError, quote
from service.tables.numbers import MARKS, MISSING, TRUTHS, is_number, is_text, parse

SAMPLE_ROWS = 200

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-=]+|%|°.?|[$€£]|(?:[kcmnµμMG]?(?:[mgslLVAWJNK]|Pa|Hz|mol|Wh)|min|h|d|yr|years?|days?|units?|EUR|USD)"
    r"\^?[23²³]?(?:/\w{1,4})?"
)
_SPOILT_NUMBER = re.compile(r"[-+<>~≈=?]|#[A-Z/0]+[!?]|inf(?:inity)?$|(?:about|approx|ca|circa)\W+\d|n\.?d\.?$", re.I)
_TOTAL = r"(?:grand |sub-?)?totals?|totale|totaal|summe|gesamt|итого|всего|合计|合計"
_SUMMARY = re.compile(rf"(?:{_TOTAL}|sum|suma|somme|mean|average|avg|median|mittelwert|moyenne)\s*:?", re.IGNORECASE)
_SUBTOTAL = re.compile(rf"(?:{_TOTAL})\s*:?", re.IGNORECASE)
_FOOTNOTE = re.compile(r"(?:sources?|notes?|quelle)\s*:|[*©]|\(\d+ rows", re.IGNORECASE)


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
        raise TableError("The file has one row, but needs a header and data. With curl, use --data-binary, not -d.")
    places = numeric_places(rows)
    if not places:
        last = rows[:SAMPLE_ROWS][-1]
        raise TableError(f"No column holds numbers. Row {last.number}, for one, starts with {quote(last.filled[0])}.")
    start = next((index for index, row in enumerate(rows[:SAMPLE_ROWS]) if _is_data(row, places, index)), 1)
    labelled = [index for index in range(start) if any(is_text(rows[index].at(place)) for place in places)]
    # Some names may be numbers, such as years, but only if no row does better.
    worded = [index for index in labelled if not any(is_number(rows[index].at(place)) for place in places)]
    full = [index for index in worded if 2 * len(rows[index].filled) > len(rows[start].filled)]
    wide = [index for index in labelled if len(rows[index].filled) >= len(rows[start].filled)]
    if not (candidates := full or wide[:1] or worded):
        raise TableError(
            f"Row {rows[start].number} holds numbers, and no row above it names the columns. "
            "Add a header or, if the names are numbers, give the option `header_row`."
        )
    while len(candidates) > 1 and any(_SPOILT_NUMBER.match(str(rows[candidates[-1]].at(place))) for place in places):
        candidates.pop()
    index = candidates[-1]
    if index - 1 in candidates and _is_units(rows[index], rows[index - 1]):
        return index - 1
    # A row of group names, or a heading above the first group of rows, fills fewer cells than the header.
    return max(reversed(candidates), key=lambda index: len(rows[index].filled))


def find_body(header: Row, below: list[Row], notes: list[str]) -> list[Row]:
    body = list(below)
    if body and _is_units(body[0], header):
        notes.append(f"Row {body.pop(0).number} was left out: it holds units.")
    places = numeric_places(body)
    for _ in range(20):
        if len(body) < 2 or not (reason := _why_not_data(body, header, places)):
            break
        last = body.pop()
        notes.append(f"Row {last.number} ({quote(last.filled[0])}) was left out: it is {reason}.")
    if not body:
        raise TableError(f"There is no data below the header in row {header.number}.")
    _refuse_totals(body, places, notes)
    gaps = [above.number + 1 for above, row in pairwise(body) if row.number > above.number + 1]
    if len(header.cells) == 1 and gaps and (len(gaps) < len(body) - 1 or len(body) == 2):
        raise TableError(
            f"Row {gaps[0]}, column {quote(header.cells[0])}: in a table of one column, an empty row may be a "
            "missing value or only a gap. Write NA there, or delete the row."
        )
    return body


def _is_data(row: Row, places: list[int], index: int) -> bool:
    cells = [row.at(place) for place in places if row.at(place) not in MISSING]
    if index and cells and all(str(cell).lower() in TRUTHS for cell in cells):
        return True
    return bool(cells) and all(map(is_number, cells))


def _is_units(row: Row, header: Row) -> bool:
    units = [str(cell) for cell in row.filled]
    if any(map(is_number, units)) or len(units) > len(header.filled):
        return False
    # A lone 'm' is more likely a name or a category.
    bare = len(units) == 1 and len(units[0]) == 1 and (units[0] != "-" or len(header.cells) == 1)
    return not bare and all(len(unit) < 40 and _UNIT.fullmatch(unit) for unit in units)


def _why_not_data(body: list[Row], header: Row, places: list[int]) -> str | None:
    last, label = body[-1], body[-1].filled[0]
    if not isinstance(label, str) or not is_text(label) or label.lower() in TRUTHS:
        return None
    place = last.cells.index(label)
    if _SUMMARY.fullmatch(label) and not any(row.at(place) == label for row in body[:-1]):
        return "a summary of the rows above"
    apart = last.number > body[-2].number + 1
    alone = len(last.filled) == 1 and len(header.filled) > 1
    wordless = not any(map(is_number, last.cells))
    if _FOOTNOTE.match(label) and (place in places or wordless):
        return "a footnote"
    sentence = " " in label and place == 0 and wordless
    return "a footnote" if sentence and (place in places or apart) and (alone or apart) else None


def _refuse_totals(body: list[Row], places: list[int], notes: list[str]) -> None:
    for row in body:
        label = row.cells[0]
        if isinstance(label, str) and label[:1].isalpha() and _SUBTOTAL.fullmatch(label):
            raise TableError(
                f"Row {row.number}, column 1: {quote(label)} looks like a total among the data. "
                "Delete the row or, if it is data, give it another label."
            )
    last = body[-1]
    summed = [place for place in places if is_number(last.at(place))]
    if len(body) > 3 and summed and all(_ends_in_its_sum(body, place) for place in summed):
        found = f"Row {last.number}, column {summed[0] + 1}: {quote(last.at(summed[0]))} is the sum of the cells above"
        if len(summed) < len(places) or len(last.filled) < min(len(row.filled) for row in body[:-1]):
            raise TableError(f"{found}, so the row may be a total. Delete it or, if it is data, fill its other cells.")
        notes.append(f"{found}. The row was kept as data: delete it if it is a total.")


def _ends_in_its_sum(body: list[Row], place: int) -> bool:
    for mark in MARKS:
        *above, total = (parse(row.at(place), mark) or 0.0 for row in body)
        if sum(map(bool, above)) > 2 and math.isclose(sum(above), total, rel_tol=1e-6):
            return True
    return False
