"""Routes for uploaded tables."""

import asyncio
import secrets
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

from fastapi import APIRouter, Path, Query, Request, Response
from pydantic import BaseModel, Field
from pydantic_core import to_json

from service.bodies import read_body
from service.errors import ApiError, invalid, problems
from service.storage.store import Store
from service.tables import Column, Options, TableError, read_table

router = APIRouter(prefix="/v1/datasets", tags=["datasets"], responses=problems(401, 403, 422, 503))

DatasetId = Annotated[str, Path(description="The dataset's `id`.")]
_FILE = {"schema": {"type": "string", "format": "binary"}}
_BODY = {"requestBody": {"required": True, "content": {"application/octet-stream": _FILE}}}
# One file at a time, so that large ones neither add up in memory nor take the threads that check jobs.
_reading = ThreadPoolExecutor(1, "table-reader")


class ColumnDetails(BaseModel):
    name: str = Field(description="What expressions call it.")
    header: str = Field(description="Its header as written.")
    missing: int | None = Field(description="How many of its values are missing; null if it cannot be used.")
    first: list[float | None] = Field(description="Its first five values, as they were read.")
    problem: str | None = Field(description="Why a job cannot use it, if it is not all numbers.")


class Dataset(BaseModel):
    id: str = Field(description="What to give as a job's `dataset`.")
    rows: int = Field(description="Rows of data.")
    columns: list[str] = Field(description="Each column's name in expressions.")
    details: list[ColumnDetails] = Field(description="How each column was read.")
    notes: list[str] = Field(description="Whatever was left out or inferred.")


@router.post("", status_code=201, response_model=Dataset, responses=problems(400, 413, 415), openapi_extra=_BODY)
async def upload_dataset(request: Request, options: Annotated[Options, Query()]) -> Response:
    """Store a table for jobs to use. The body is the file itself: CSV, TSV, space-separated text or xlsx."""
    if request.headers.get("content-type", "").lower().startswith("multipart/"):
        raise ApiError(415, "Send the file itself as the body, not a form. With curl, use --data-binary @FILE.")
    content, dataset_id = await read_body(request), secrets.token_hex(8)
    summary, columns = await asyncio.get_running_loop().run_in_executor(_reading, _read, dataset_id, content, options)
    await _store(request).add_dataset(dataset_id, summary, columns)
    return Response(summary, 201, {"Location": f"/v1/datasets/{dataset_id}"}, "application/json")


@router.get("/{id}", response_model=Dataset, responses=problems(404))
async def get_dataset(request: Request, id: DatasetId) -> Response:
    """The table's columns, and how they were read."""
    if (summary := await _store(request).dataset_summary(id)) is None:
        raise ApiError(404, f"There is no dataset '{id}'.")
    return Response(summary, media_type="application/json")


@router.delete("/{id}", status_code=204, responses=problems(404))
async def delete_dataset(request: Request, id: DatasetId) -> None:
    """Remove the table. Jobs that use it have their own copy, and go on working."""
    if not await _store(request).delete_dataset(id):
        raise ApiError(404, f"There is no dataset '{id}'.")


def _store(request: Request) -> Store:
    return request.app.state.store


def _read(dataset_id: str, content: bytes, options: Options) -> tuple[bytes, bytes]:
    try:
        table = read_table(content, options)
    except TableError as error:
        raise invalid(("", str(error))) from None
    names, details = [column.name for column in table.columns], list(map(_details, table.columns))
    summary = Dataset(id=dataset_id, rows=table.rows, columns=names, details=details, notes=table.notes)
    return to_json(summary), to_json({column.name: column.values for column in table.columns})


def _details(column: Column) -> ColumnDetails:
    name, header, values = column.name, column.header, column.values
    if isinstance(values, str):
        return ColumnDetails(name=name, header=header, missing=None, first=[], problem=values)
    return ColumnDetails(name=name, header=header, missing=values.count(None), first=values[:5], problem=None)
