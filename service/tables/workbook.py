"""An xlsx workbook's sheets as rows of cells."""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from service.tables.model import MOST_CELLS, MOST_COLUMNS, MOST_ROWS, Cell, Row, TableError, TooLarge, quote

MOST_UNPACKED_BYTES = 128 * 2**20
_MERGE = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
_AFTER_FORMULA = rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f\b[^<>]{0,200}/>)\s*"
_EMPTY_OR_ZERO = re.compile(_AFTER_FORMULA + rb"(?:<(?:\w+:)?v\s*/>|<(?:\w+:)?v>(?:0(?:\.0+)?)?</|</(?:\w+:)?c>)")
# How a program that cannot calculate asks the spreadsheet to. It stores 0 for each formula meanwhile.
_AWAITS_CALCULATION = re.compile(rb"""(?:fullCalcOnLoad=["'](?:1|true)|calcMode=["']manual|calcCompleted=["'][0f])""")


class Sheet(NamedTuple):
    """The cells of one sheet of a workbook."""

    title: str
    rows: list[Row]
    notes: list[str]


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def read_sheets(content: bytes, wanted: str | None) -> list[Sheet]:
    """The sheet named, or else each visible sheet."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MOST_UNPACKED_BYTES:
                raise TableError(f"The workbook unpacks to more than the limit of {MOST_UNPACKED_BYTES >> 20} MiB.")
            books = [name for name in archive.namelist() if name.lower().endswith("workbook.xml")]
            calculated = not any(_AWAITS_CALCULATION.search(archive.read(name)) for name in books)
        return list(_sheets(content, wanted, calculated))
    except TableError:
        raise
    except Exception:  # A damaged file fails in the zip, XML or workbook reader, each in many ways.
        raise TableError("The file is damaged, or is a zip file other than .xlsx. Save it as .xlsx or CSV.") from None


def _sheets(content: bytes, wanted: str | None, calculated: bool) -> Iterator[Sheet]:
    from openpyxl import load_workbook  # Slow to import, and most services never see a workbook.

    results, formulas = (
        load_workbook(io.BytesIO(content), read_only=True, data_only=computed, keep_links=False)
        for computed in (True, False)
    )
    if wanted is None:
        sheets = [sheet for sheet in results.worksheets if sheet.sheet_state == "visible"]
    elif not (sheets := [sheet for sheet in results.worksheets if sheet.title.casefold() == wanted.casefold()]):
        raise TableError(f"There is no sheet {quote(wanted)}. There are {', '.join(map(quote, results.sheetnames))}.")
    room = MOST_CELLS
    for sheet in sheets:
        grid = []
        for values in _values(sheet):
            grid.append([_cell(value) for value in values])
            while grid[-1] and grid[-1][-1] == "":
                grid[-1].pop()
            room -= max(1, len(grid[-1]), len(values) // 16)
            if room < 0 or len(grid[-1]) > MOST_COLUMNS or (grid[-1] and len(grid) > MOST_ROWS):
                raise TooLarge
        # The streaming reader reports neither merged cells nor formulas without a result: both would look empty.
        with sheet._get_source() as source:  # type: ignore[attr-defined]
            markup = source.read()
        notes = (
            _mark_uncomputed(grid, sheet, formulas[sheet.title], calculated) if _EMPTY_OR_ZERO.search(markup) else []
        )
        _fill_merged(grid, markup)
        yield Sheet(sheet.title, [Row(number, cells) for number, cells in enumerate(grid, 1) if cells], notes)


def _values(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    return sheet.iter_rows(values_only=True)


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def _mark_uncomputed(grid: list[list[Cell]], results: Any, formulas: Any, calculated: bool) -> list[str]:
    """Put each formula in place of a result that is absent or only a stand-in. Gives notes on doubtful results."""
    from openpyxl.utils import get_column_letter

    by_column: dict[int, list[tuple[list[Cell], str]]] = defaultdict(list)
    arrays: dict[int, int] = {}  # The last row that an array formula fills, by column. Only its first cell shows it.
    for number, (cells, stored, written) in enumerate(
        zip(grid, results.iter_rows(), _values(formulas), strict=True), 1
    ):
        for place, (result, formula) in enumerate(zip(stored, written[:MOST_COLUMNS], strict=False)):
            if hasattr(formula, "ref"):
                arrays |= _extent(formula.ref)
            text = formula if isinstance(formula, str) and formula.startswith("=") else "=…"
            if formula == text or number <= arrays.get(place, 0):
                # A formula whose result is empty text has the type of text.
                if result.value is None and result.data_type == "n":
                    _put(cells, place, text)
                elif result.value is not None:
                    by_column[place].append((cells, text))
    notes = []
    for place, found in sorted(by_column.items()):
        zeros = sum(cells[place] == 0 for cells, _ in found)
        if zeros == len(found) and not calculated:
            for cells, text in found:
                cells[place] = text
        elif zeros == len(found) > 1 or (zeros and not calculated):
            notes.append(
                f"In column {get_column_letter(place + 1)}, {zeros:,} of {len(found):,} formulas have the stored "
                "result 0, and may never have been calculated. If so, recalculate the workbook and save it."
            )
    return notes


def _extent(reference: str) -> dict[int, int]:
    from openpyxl.utils import range_boundaries

    left, _, right, bottom = range_boundaries(reference)
    return dict.fromkeys(range((left or 1) - 1, min(right or 0, MOST_COLUMNS)), bottom or MOST_ROWS)


def _fill_merged(grid: list[list[Cell]], markup: bytes) -> None:
    """A cell that is merged down several rows holds its value for each of them."""
    from openpyxl.utils import column_index_from_string

    room = MOST_CELLS
    for letters, first, last in _MERGE.findall(markup):
        place, rows = column_index_from_string(letters.decode()) - 1, grid[int(first) - 1 : int(last)]
        if (room := room - len(rows) * (place + 1)) < 0:
            raise TooLarge
        for cells in rows[1:]:
            if cells and place < len(rows[0]):
                _put(cells, place, rows[0][place])


def _put(cells: list[Cell], place: int, cell: Cell) -> None:
    cells.extend([""] * (place + 1 - len(cells)))
    cells[place] = cell
