"""Cells to numbers, whichever way they are written."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from service.tables.model import Cell, Row, quote

Values = list[float | None]

# 'Na' is left out: it is sodium.
MISSING = frozenset({"", ".", "NA", "na", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NV", "<NA>"}) | frozenset(
    {"NaN", "nan", "NAN", "NULL", "null", "None", "missing"}
)
TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "wahr": 1.0, "falsch": 0.0, "vrai": 1.0, "faux": 0.0}
MARKS = {"point": ".", "comma": ","}

# Not Unicode normalisation, which would make 102 of 10².
_TYPOGRAPHY = str.maketrans("０１２３４５６７８９．，＋－−–\u00a0\u202f\u2009’", "0123456789.,+---   '")
_PLAIN = re.compile(r"[+-]?[0-9]++(?:\.[0-9]*+)?(?:[eE][+-]?[0-9]++)?")


_DATE = re.compile(
    r"\d{1,4}([-/.])(?:\d{1,2}|[A-Za-z]{3})\1\d{1,4}|\d{1,2}:\d\d"
    r"|(?:\d{1,2}\.? [^\W\d]{3,9}\.?|[^\W\d]{3,9}\.? \d{1,2},) \d{4}\b"
)
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{3,}|Err:\d{3}")


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?P<gap>[{grouping} '])(?:[0-9]{{3}}(?P=gap))*[0-9]{{3}}"
    return re.compile(
        rf"'?(?P<sign>[+-]?)(?:[$€£¥] ?)?(?=[{decimal}]?[0-9])(?P<whole>{grouped}|[0-9]*+)"
        rf"(?:[{decimal}](?P<fraction>[0-9]*+))?(?:[eEdD](?P<power>[+-]?[0-9]{{1,4}}))?(?: ?(?P<unit>[%$€£¥]))?"
    )


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}


def parse(cell: Cell, decimal: str) -> float | None:
    if isinstance(cell, float):
        return cell
    if decimal == "point" and _PLAIN.fullmatch(cell):
        return float(cell)
    if len(cell) > 400 or not (found := _PATTERNS[decimal].fullmatch(cell.translate(_TYPOGRAPHY))):
        return None
    whole = found["whole"].replace(found["gap"] or " ", "")
    power = int(found["power"] or 0) - 2 * (found["unit"] == "%")
    return float(f"{found['sign']}0{whole}.{found['fraction'] or 0}e{power}")


def is_number(cell: Cell) -> bool:
    return parse(cell, "point") is not None or parse(cell, "comma") is not None


def is_text(cell: Cell) -> bool:
    return cell not in MISSING and not is_number(cell)


def is_date(cell: Cell) -> bool:
    """Or a time."""
    return isinstance(cell, str) and bool(_DATE.match(cell))


def is_spoilt(cell: Cell) -> bool:
    """Whether a number was meant but cannot be read, as in `<0.5`, `(3)`, `2 ± 1`, `#DIV/0!` or a formula."""
    text = str(cell)
    if text.startswith("=") or _SPREADSHEET_ERROR.fullmatch(text):
        return True
    return is_number(re.split(r"±|\+/-", text)[0].strip("()<>≤≥~≈*?- ")) and not is_number(text)


def mark_missing(rows: Iterable[Row], marks: Sequence[str]) -> Iterator[Row]:
    """The rows with NA for each of the user's own marks. The mark -999 also stands for -999.0."""
    words = {mark.strip() for mark in marks}
    codes = {parse(word, "point") for word in words} - {None}

    def is_mark(cell: Cell) -> bool:
        # Zeros after either decimal mark, but not three, which may be a thousand.
        plain = re.sub(r",(?!000$)0+$", "", cell) if codes and isinstance(cell, str) else cell
        return cell != "" and (cell in words or (bool(codes) and parse(plain, "point") in codes))

    for row in rows:
        yield Row(row.number, ["NA" if is_mark(cell) else cell for cell in row.cells]) if words else row


class Readings:
    """A column's values under each decimal mark that makes numbers of all its cells."""

    def __init__(self, cells: Sequence[Cell], decimal: str | None) -> None:
        self._cells = cells
        self._marks = [decimal] if decimal else list(MARKS)
        self._written = [cell for cell in cells if isinstance(cell, str) and cell not in MISSING]
        self.by_mark: dict[str, Values] = {}
        # Without either mark, the second reading would only repeat the first.
        for mark in self._marks if any("." in cell or "," in cell for cell in self._written) else ["point"]:
            with suppress(ValueError):
                self.by_mark[mark] = [_value(cell, mark) for cell in cells]
        if not self.by_mark and all(cell in MISSING or str(cell).lower() in TRUTHS for cell in cells):
            self.by_mark["point"] = [TRUTHS.get(str(cell).lower()) for cell in cells]

    @property
    def ambiguous(self) -> bool:
        return len(self.by_mark) == 2 and self.by_mark["point"] != self.by_mark["comma"]

    @property
    def has_percentages(self) -> bool:
        return any(cell.endswith("%") for cell in self._written)

    @property
    def has_commas(self) -> bool:
        return any("," in cell for cell in self._written)

    def proven_mark(self) -> str | None:
        """The decimal mark, if the column shows one that can be nothing else."""
        if len(self.by_mark) == 1 and any(MARKS[mark] in cell for mark in self.by_mark for cell in self._written):
            return next(iter(self.by_mark))
        return None

    def likely_mark(self, separator: str | None) -> str | None:
        """For an ambiguous column, all of whose marks have three digits after them, when no other column helps."""
        mark = "comma" if self.has_commas else "point"
        # Beside 963, 1,120 is a thousand: a format that keeps the last zero of a fraction would write 963,000.
        grouped = any(re.fullmatch(r"-?[1-9][0-9]{2}", cell) for cell in self._written) and any(
            MARKS[mark] in cell and cell.endswith("0") for cell in self._written
        )
        if separator == ";":  # What spreadsheets use where the comma is the decimal mark.
            return "comma" if grouped == (mark == "point") else None
        if mark == "point":
            return None if grouped and separator != "," else "point"
        return "point" if grouped else None

    def ambiguity(self) -> tuple[int, str]:
        """The place of the first cell that has two readings, and what they are."""
        pairs = enumerate(zip(self.by_mark["point"], self.by_mark["comma"], strict=True))
        place, (one, other) = next((place, pair) for place, pair in pairs if pair[0] != pair[1])
        advice = "Give the option `decimal` as `point` or `comma`"
        return place, f"{quote(self._cells[place])} may be {one:.12g} or {other:.12g}. {advice}"

    def fault(self) -> tuple[int, str]:
        """The place of the first cell that keeps the column from being numbers, and why."""
        filled = [(place, cell) for place, cell in enumerate(self._cells) if cell not in MISSING]
        truths = str(filled[0][1]).lower() in TRUTHS
        for place, cell in filled:
            if truths and str(cell).lower() not in TRUTHS:
                return place, f"{quote(cell)} is neither true nor false, as the cells above it are. {_offer(cell)}"
            if not truths and not is_number(cell):
                return place, f"{quote(cell)} {_what_it_is(str(cell), any(map(is_number, self._cells[:200])))}"
        firsts = (next((place for place, cell in filled if not _is_finite(cell, mark)), 0) for mark in self._marks)
        place = max(firsts)
        cell = self._cells[place]
        if not any(_is_finite(cell, mark) for mark in MARKS):
            return place, f"{quote(cell)} is too large for a 64-bit float"
        return place, f"{quote(cell)} does not have the same decimal mark as the rest"


def _value(cell: Cell, mark: str) -> float | None:
    if cell in MISSING:
        return None
    if (number := parse(cell, mark)) is None or not math.isfinite(number):
        raise ValueError(cell)
    return number


def _is_finite(cell: Cell, mark: str) -> bool:
    return (number := parse(cell, mark)) is not None and math.isfinite(number)


def _what_it_is(cell: str, among_numbers: bool) -> str:
    if cell.startswith("="):
        return "is a formula with no stored result. Open the file in a spreadsheet, recalculate it and save it"
    if _SPREADSHEET_ERROR.fullmatch(cell):
        return f"is a spreadsheet's error. Mend it. {_offer(cell)}"
    if is_date(cell):
        return "is a date or a time, not a number"
    if is_number(cell.strip("()-")):
        return "is not a number. If it is negative, write it with a minus sign in front"
    return f"is not a number. {_offer(cell)}" if among_numbers else "is not a number"


def _offer(cell: Cell) -> str:
    return (
        f"If it marks a missing value, give the option `missing` as {quote(cell)}. "
        "If the column holds labels, name it in the option `labels`"
    )
