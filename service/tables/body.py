"""Tell the data from the units, totals and footnotes around it."""

import math
import re
from itertools import pairwise

from service.tables.layout import SAMPLE_ROWS, is_units, numeric_places
from service.tables.model import Cell, Row, TableError, quote
from service.tables.numbers import MARKS, TRUTHS, is_number, is_text, parse

LONGEST_FOOTER = 20

_TOTAL = r"(?:grand |sub-?)?totals?|totale|totaal|summe|gesamt|итого|всего|合计|合計"
_SUM = re.compile(rf"(?:{_TOTAL}|sum|suma|somme)(?: \(.*\))?\s*:?", re.IGNORECASE)
_STATISTIC = (
    r"mean|average|avg|median|mittelwert|moyenne|sd|stde?v?|std\.? dev\.?|variance|count|minimum|maximum|min|max"
)
_SUMMARY = re.compile(rf"{_SUM.pattern}|(?:{_STATISTIC})\s*:?", re.IGNORECASE)
_SUBTOTAL = re.compile(rf"(?:{_TOTAL})\s*:?", re.IGNORECASE)
_FOOTNOTE = re.compile(r"(?:sources?|notes?|quelle)\s*:|[*©]|\(\d+ rows", re.IGNORECASE)


def find_body(header: Row, below: list[Row], notes: list[str]) -> list[Row]:
    body = list(below)
    places = numeric_places(body)
    if body and is_units(body[0], header) and any(body[0].at(place) != "" for place in places):
        notes.append(f"Row {body.pop(0).number} was left out: it holds units.")
    end = _footer_start(body, places)
    notes += [
        f"Row {row.number} ({quote(row.filled[0])}) was left out: it is a summary or a note." for row in body[end:]
    ]
    del body[end:]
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


def _footer_start(body: list[Row], places: list[int]) -> int:
    """Where the rows start that are not data. Each of them begins with words, and the first shows what they are."""
    start = len(body)
    while start > max(1, len(body) - LONGEST_FOOTER) and _is_worded(body[start - 1].filled[0]):
        start -= 1
    for index in range(start, len(body)):
        row = body[index]
        label, place = str(row.filled[0]), row.cells.index(row.filled[0])
        above = [other.at(place) for other in body[max(0, index - SAMPLE_ROWS) : index]]
        apart, wordy = row.number > body[index - 1].number + 1, not any(map(is_number, row.cells))
        # Words are out of place below numbers or dates, but not below other words.
        odd = any(cell != "" for cell in above) and not any(map(_is_worded, above))
        summary = _SUMMARY.fullmatch(label) and not any(_SUMMARY.fullmatch(str(cell)) for cell in above)
        summary = summary and (odd or label not in ("Max", "Min"))  # Among other words, these are people.
        closing = all(_SUMMARY.fullmatch(str(r.filled[0])) or not any(map(is_number, r.cells)) for r in body[index:])
        if summary and closing and (odd or apart or _SUM.fullmatch(label)):
            return index
        if _FOOTNOTE.match(label) and (odd or closing):
            return index
        if (
            place == 0
            and closing
            and wordy
            and " " in label
            and (apart or (odd and len(row.filled) == 1 and places != [0]))
        ):
            return index
        if not wordy and ((place == 0 and odd) or (summary and closing)):
            raise TableError(
                f"Row {row.number}, column {place + 1}: {quote(label)} may mark a summary of the rows above. "
                "Delete the row or, if it is data, change that cell."
            )
    return len(body)


def _is_worded(cell: Cell) -> bool:
    return is_text(cell) and not str(cell)[0].isdigit() and str(cell).lower() not in TRUTHS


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
    # Long tables are rarely totalled by hand, and adding them up would double the time to read them.
    if 3 < len(body) <= 20_000 and summed and all(_ends_in_its_sum(body, place) for place in summed):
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
