"""Tell the data from the units, totals and footnotes around it."""

import math
import re
import statistics
from itertools import pairwise

from service.tables.layout import SAMPLE_ROWS, is_units, numeric_places
from service.tables.model import Cell, Row, TableError, as_text, quote
from service.tables.numbers import MARKS, TRUTHS, is_date, is_number, is_text, parse

LONGEST_FOOTER = 20

_TOTAL = r"(?:grand |sub-?)?totals?|totale|totaal|summe|gesamt|итого|всего|合计|合計"
_SUM = re.compile(rf"(?:{_TOTAL}|sum|suma|somme)(?: \(.*\))?\s*:?", re.IGNORECASE)
_STATISTIC = (
    r"mean|average|avg|median|mittelwert|moyenne|sd|stde?v?|std\.? dev\.?|variance|count|minimum|maximum|min|max"
)
_SUMMARY = re.compile(rf"{_SUM.pattern}|(?:{_STATISTIC})\s*:?", re.IGNORECASE)
_SUBTOTAL = re.compile(rf"(?:{_TOTAL})\s*:?", re.IGNORECASE)
_SUMMING_UP = re.compile(rf"\b(?:{_TOTAL}|{_STATISTIC}|sum|all|overall|std|error)\b", re.IGNORECASE)
_FOOTNOTE = re.compile(r"(?:sources?|notes?|quelle)\s*:|[*©†]|\(\d+ rows", re.IGNORECASE)
_NOTICE = re.compile(r"©|\(c\) ?\d{4}|\bcopyright\b|\brights reserved\b|^\d+ (?:rows|records)\b", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d_]{2,}")


def find_body(header: Row, below: list[Row], notes: list[str]) -> list[Row]:
    body = list(below)
    places = numeric_places(body)
    if body and header.number and is_units(body[0], header) and any(body[0].at(place) != "" for place in places):
        notes.append(f"Row {body.pop(0).number} was left out: it holds units.")
    prose = _prose_start(body, len(header.cells))
    places = numeric_places(body[:prose])
    end = _footer_start(body[:prose], places, notes)
    notes += [f"Row {row.number} ({quote(_text(row))}) was left out: it is a summary or a note." for row in body[end:]]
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


def _text(row: Row) -> str:
    return " ".join(map(as_text, row.filled))


def _prose_start(body: list[Row], width: int) -> int:
    """Where closing text starts, such as a copyright line. It may hold numbers, but does not fit the columns."""
    sample = [row for row in body[:SAMPLE_ROWS] if any(map(is_number, row.cells))]
    sample = sample[: (len(sample) + 1) // 2]  # Away from the end.
    typed = [place for place in range(width) if 2 * sum(_is_figure(row.at(place)) for row in sample) > len(sample)]
    start = len(body)
    for index in range(len(body) - 1, max(0, len(body) - LONGEST_FOOTER - 1), -1):
        row, text = body[index], _text(body[index])
        figures, words = sum(_is_figure(row.at(place)) for place in typed), len(_WORD.findall(text))
        misshapen = len(row.filled) == 1 or len(row.cells) != width
        strays = [place for place in typed if is_text(row.at(place)) and not is_date(row.at(place))]
        misplaced = 0 in strays  # It starts with a word where the rows above start with a number.
        if _NOTICE.search(text) and (strays or not figures):
            start = index
        elif figures and not (misplaced and misshapen):
            break
        elif misshapen and words >= (3 if misplaced and width > 1 else 5):
            start = index
    return start


def _is_figure(cell: Cell) -> bool:
    return is_number(cell) or is_date(cell)


def _footer_start(body: list[Row], places: list[int], notes: list[str]) -> int:
    """Where the rows start that are not data. Each of them begins with words, and the first shows what they are."""
    start = len(body)
    while start > max(1, len(body) - LONGEST_FOOTER) and _is_worded(body[start - 1].filled[0]):
        start -= 1
    for index in range(start, len(body)):
        row = body[index]
        label, place = str(row.filled[0]), row.cells.index(row.filled[0])
        above = [other.at(place) for other in body[max(0, index - SAMPLE_ROWS) : index]]
        apart, wordy = row.number > body[index - 1].number + 1, not any(map(is_number, row.cells))
        # Words are out of place below numbers or dates, and may be below labels such as '10 mg' or '2020 Q1'.
        odd = any(cell != "" for cell in above) and not any(map(_is_worded, above))
        summary = _SUMMARY.fullmatch(label) and not any(_SUMMARY.fullmatch(str(cell)) for cell in above)
        summary = summary and (odd or label not in ("Max", "Min"))  # Among other words, these are people.
        closing = all(_SUMMARY.fullmatch(str(r.filled[0])) or not any(map(is_number, r.cells)) for r in body[index:])
        if summary and closing and (odd or apart or _SUM.fullmatch(label)):
            return index
        if _FOOTNOTE.match(label) and (closing or (odd and _WORD.search(_text(row)) and not _has_all(row, places))):
            return index
        if (
            place == 0
            and closing
            and wordy
            and " " in label
            and (apart or (odd and len(row.filled) == 1 and places != [0]))
        ):
            return index
        if wordy or not ((place == 0 and odd) or (summary and closing)):
            continue
        doubt = f"Row {row.number}, column {place + 1}: {quote(label)} may mark a summary of the rows above."
        alone = sum(other.at(place) == row.at(place) for other in body[start:]) == 1
        computed = alone and _is_computed(row, body[:start], places)
        figures = all(_is_figure(cell) or not is_text(cell) for cell in above)
        if summary or (alone and _SUMMING_UP.search(label)) or (computed and figures):
            raise TableError(f"{doubt} If it is one, delete the row. If it is data, give it another label.")
        if alone and (figures or (computed and row is body[-1])):
            notes.append(f"{doubt} The row was kept as data.")
    return len(body)


def _has_all(row: Row, places: list[int]) -> bool:
    """Whether the row has its numbers, the first cell apart."""
    return any(places) and all(is_number(row.at(place)) for place in places if place)


def _is_computed(row: Row, above: list[Row], places: list[int]) -> bool:
    """Whether each of the row's numbers is, as far as it is written, a sum, mean or median of those above it."""

    def matches(place: int, mark: str) -> bool:
        values = [value for other in above if (value := parse(other.at(place), mark)) is not None]
        if (written := parse(row.at(place), mark)) is None or len(values) < 2:
            return False
        digits = len(as_text(row.at(place)).partition(MARKS[mark])[2])
        summaries = (sum(values), sum(values) / len(values), statistics.median(values))
        return any(math.isclose(written, summary, abs_tol=0.5 * 10.0**-digits) for summary in summaries)

    filled = [place for place in places if is_number(row.at(place))]
    return bool(filled) and all(any(matches(place, mark) for mark in MARKS) for place in filled)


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
