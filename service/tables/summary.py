"""The reply that says how a table was read."""

from pydantic import BaseModel, Field

from service.tables.model import Column, Table


class ColumnDetails(BaseModel):
    """How one column was read."""

    name: str = Field(description="What expressions call it.")
    header: str = Field(description="Its header as written.")
    missing: int | None = Field(description="How many of its values are missing; null if it cannot be used.")
    first: list[float | None] = Field(description="Its first five values, as they were read.")
    problem: str | None = Field(description="Why a job cannot use it, if it is neither numbers nor labels.")
    levels: list[str] | None = Field(
        default=None,
        exclude_if=lambda levels: levels is None,
        description="Present for a column of labels: those that expressions read as 0, 1, 2 and so on.",
    )


class Dataset(BaseModel):
    """An uploaded table."""

    id: str = Field(description="What to give as a job's `dataset`.")
    rows: int = Field(description="Rows of data.")
    columns: list[str] = Field(description="Each column's name in expressions.")
    details: list[ColumnDetails] = Field(description="How each column was read.")
    notes: list[str] = Field(description="Whatever was left out or inferred.")


def summarise(dataset_id: str, table: Table) -> Dataset:
    names, details = [column.name for column in table.columns], list(map(_details, table.columns))
    return Dataset(id=dataset_id, rows=table.rows, columns=names, details=details, notes=table.notes)


def _details(column: Column) -> ColumnDetails:
    name, header, values = column.name, column.header, column.values
    if isinstance(values, str):
        return ColumnDetails(name=name, header=header, missing=None, first=[], problem=values)
    missing = values.count(None)
    return ColumnDetails(
        name=name, header=header, missing=missing, first=values[:5], problem=None, levels=column.levels
    )
