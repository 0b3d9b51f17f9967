"""An xlsx workbook's sheets as rows of cells."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from service.tables.model import MOST_CELLS, MOST_COLUMNS, MOST_ROWS, Cell, Row, TableError, TooLarge, quote

MOST_UNPACKED_BYTES = 128 * 2**20
_MERGE = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def read_sheets(content: bytes, wanted: str | None) -> dict[str, list[Row]]:
    """The rows of the sheet named, or else of each visible sheet."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MOST_UNPACKED_BYTES:
                raise TableError(f"The workbook unpacks to more than the limit of {MOST_UNPACKED_BYTES >> 20} MiB.")
        return dict(_sheets(content, wanted))
    except TableError:
        raise
    except Exception:  # A damaged file fails in the zip, XML or workbook reader, each in many ways.
        raise TableError("The file is damaged, or is a zip file other than .xlsx. Save it as .xlsx or CSV.") from None


def _sheets(content: bytes, wanted: str | None) -> Iterator[tuple[str, list[Row]]]:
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
        if re.search(rb"(?:</f>|<f\b[^<>]{0,200}/>)\s*(?:<v\s*/>|<v></v>|</c>)", markup):
            _mark_uncomputed(grid, sheet, formulas[sheet.title])
        _fill_merged(grid, markup)
        yield sheet.title, [Row(number, cells) for number, cells in enumerate(grid, 1) if cells]


def _values(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    return sheet.iter_rows(values_only=True)


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def _mark_uncomputed(grid: list[list[Cell]], results: Any, formulas: Any) -> None:
    for cells, stored, written in zip(grid, results.iter_rows(), _values(formulas), strict=True):
        for place, (result, formula) in enumerate(zip(stored, written[:MOST_COLUMNS], strict=False)):
            # A formula whose result is empty text has the type of text.
            if result.value is None and result.data_type == "n" and formula is not None:
                _put(cells, place, formula if isinstance(formula, str) else "=…")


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
