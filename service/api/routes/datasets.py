"""Routes for uploaded tables."""

import secrets
from typing import Annotated

from fastapi import APIRouter, Path, Query, Request, Response
from pydantic import BaseModel, Field
from pydantic_core import to_json

from service import offload
from service.api.routes.common import Limit, caller_of, json_reply, page_reply
from service.bodies import read_body
from service.errors import ApiError, invalid, problems
from service.storage import datasets, documents
from service.storage.store import Store
from service.tables import Options, TableError, read_table
from service.tables.summary import Dataset, summarise

router = APIRouter(prefix="/v1/datasets", tags=["datasets"], responses=problems(401, 403, 422, 503))

DatasetId = Annotated[str, Path(description="The dataset's `id`.")]
_FILE = {"schema": {"type": "string", "format": "binary"}}
_BODY = {"requestBody": {"required": True, "content": {"application/octet-stream": _FILE}}}
# A workbook is compressed, so it is as much work as a text file of this many times its size.
_WORKBOOK_FACTOR = 10


class DatasetPage(BaseModel):
    """One page of a list of uploaded tables."""

    datasets: list[Dataset] = Field(description="Newest first.")
    next: str | None = Field(description="The `cursor` of the next page; null on the last.")


@router.post("", status_code=201, response_model=Dataset, responses=problems(400, 413, 415), openapi_extra=_BODY)
async def upload_dataset(request: Request, options: Annotated[Options, Query()]) -> Response:
    """Store a table for jobs to use. The body is the file itself: CSV, TSV, space-separated text or xlsx."""
    if request.headers.get("content-type", "").lower().startswith("multipart/"):
        raise ApiError(415, "Send the file itself as the body, not a form. With curl, use --data-binary @FILE.")
    content, dataset_id = await read_body(request), secrets.token_hex(8)
    size = len(content) * (_WORKBOOK_FACTOR if content.startswith(b"PK") else 1)
    summary, columns, parts = await offload.apart(size, _read, dataset_id, content, options)
    await _store(request).write(datasets.add, dataset_id, caller_of(request), summary, columns, parts)
    return json_reply(summary, 201, f"/v1/datasets/{dataset_id}")


@router.get("", response_model=DatasetPage)
async def list_datasets(
    request: Request,
    limit: Limit = 50,
    cursor: Annotated[str | None, Query(max_length=100, description="The last page's `next`.")] = None,
) -> Response:
    """The stored tables, newest first. A page of wide tables may be short: go on until `next` is null."""
    return page_reply("datasets", *await _store(request).read(datasets.page, caller_of(request), cursor, limit))


@router.get("/{id}", response_model=Dataset, responses=problems(404))
async def get_dataset(request: Request, id: DatasetId) -> Response:
    """The table's columns, and how they were read."""
    if (summary := await _store(request).read(datasets.summary, id, caller_of(request))) is None:
        raise ApiError(404, f"There is no dataset '{id}'.")
    return json_reply(summary)


@router.delete("/{id}", status_code=204, responses=problems(404))
async def delete_dataset(request: Request, id: DatasetId) -> None:
    """Remove the table. Jobs keep the columns that they use, and go on working."""
    if not await _store(request).write(datasets.delete, id, caller_of(request)):
        raise ApiError(404, f"There is no dataset '{id}'.")
    await _store(request).erase_deleted()


def _store(request: Request) -> Store:
    return request.app.state.store


def _read(dataset_id: str, content: bytes, options: Options) -> tuple[bytes, bytes, documents.Parts]:
    try:
        table = read_table(content, options)
    except TableError as error:
        raise invalid(("", str(error))) from None
    parts: documents.Parts = {}
    columns = documents.cut(to_json({column.name: column.values for column in table.columns}), parts)
    return to_json(summarise(dataset_id, table)), columns, parts
