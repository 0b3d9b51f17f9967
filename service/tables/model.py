"""What the stages of reading a table pass to each other."""

from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, Field

MOST_CELLS = 2_000_000
MOST_ROWS = 500_000
MOST_COLUMNS = 2_000
NOT_A_TABLE = "This does not look like a table"

Cell = str | float
"""Text without the space around it, or a number that a workbook stored as one."""
_Short = Annotated[str, Field(max_length=200)]


class TableError(Exception):
    """Why a file cannot be read, fit to show."""


class TooLarge(TableError):
    """The table has more cells, rows or columns than the service takes."""

    def __init__(self) -> None:
        limits = f"{MOST_CELLS:,} cells, {MOST_ROWS:,} rows or {MOST_COLUMNS:,} columns"
        super().__init__(f"The table is past the limit of {limits}.")


class Options(BaseModel):
    """Answers to what a file may leave open."""

    decimal: Literal["point", "comma"] | None = Field(None, description="The decimal mark.")
    header_row: int | None = Field(
        None, ge=0, le=MOST_ROWS, description="The row that names the columns, from 1; 0 if none does."
    )
    sheet: str | None = Field(None, max_length=200, description="The name of a workbook's sheet.")
    encoding: str | None = Field(None, max_length=40, description="The encoding of a text file, such as `cp1251`.")
    missing: list[_Short] = Field([], max_length=20, description="Further marks of a missing value, such as `-999`.")
    labels: list[_Short] = Field([], max_length=200, description="Columns to read as labels, whatever they hold.")


class Row(NamedTuple):
    """A row that is not empty."""

    number: int
    """As an editor or a spreadsheet shows it."""
    cells: list[Cell]

    def at(self, place: int) -> Cell:
        return self.cells[place] if place < len(self.cells) else ""

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]


@dataclass(frozen=True)
class Column:
    """One column of an uploaded table."""

    name: str
    header: str
    values: list[float | None] | str
    """Its numbers, or why it has none. A column that no job uses is no reason to refuse the file."""
    levels: list[str] | None = None
    """For a column of labels, those that its numbers 0, 1, … stand for."""


@dataclass(frozen=True)
class Table:
    """An uploaded table, as it was read."""

    rows: int
    columns: list[Column]
    notes: list[str]
    """Whatever was left out or inferred."""


def as_text(cell: Cell) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def quote(cell: Cell) -> str:
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:40] + "…")
