"""Routes that give more of a job than its latest result: its stream and its tables."""

from typing import Annotated

from fastapi import APIRouter, Path, Request, Response
from pydantic_core import to_json

from service import offload
from service.api.routes.common import (
    EVENTS,
    CsvResponse,
    Format,
    LastEventId,
    WithSpec,
    caller_of,
    jobs_of,
    json_reply,
    table_reply,
)
from service.api.routes.jobs import JobId
from service.api.streams import EventStream, job_events
from service.errors import ApiError, problems
from service.jobs.tabulation import estimates_table, history_table
from service.schemas import Table, TableNames

router = APIRouter(prefix="/v1/jobs/{id}", tags=["outputs"], responses=problems(401, 403, 404, 422, 503))

TableName = Annotated[str, Path(description="One of the names in the job's `tables`.")]
EVERY_JOB_HAS = ("estimates", "history")
# A method that has no such table gives one with no columns.
MAY_BE_EMPTY = ("series", "draws")


@router.get("/events", **EVENTS)
async def stream_events(
    request: Request, id: JobId, last_event_id: LastEventId = "", spec: WithSpec = True
) -> Response:
    """An `estimate` event for each result, then an `end` event with the job.

    With `Accept: application/jsonl`, each event is a line: `{"event": ..., "id": ..., "data": ...}`.
    """
    jobs, seen = jobs_of(request), int(last_event_id or 0)
    feed = await jobs.feed(id, caller_of(request))
    if feed.job.ended and seen == feed.end_id:
        return Response(status_code=204)
    return EventStream(request, job_events(feed, seen, await jobs.spec(id) if spec else None))


@router.get("/tables", response_model=TableNames)
async def list_tables(request: Request, id: JobId) -> Response:
    """The names of the job's tables. Those that its method makes appear with its first estimate."""
    jobs = jobs_of(request)
    names = await jobs.table_names(await jobs.get(id, caller_of(request)))
    return json_reply(to_json({"tables": [*EVERY_JOB_HAS, *names]}))


@router.get("/tables/{name}.csv", response_class=CsvResponse)
async def get_table_csv(request: Request, id: JobId, name: TableName) -> Response:
    """One of the job's tables as CSV. `?format=csv` on any route that gives a table does the same."""
    return await get_table(request, id, name, "csv")


@router.get("/tables/{name}", response_model=Table)
async def get_table(request: Request, id: JobId, name: TableName, format: Format = "json") -> Response:
    """One of the job's tables, during the job or after it."""
    jobs = jobs_of(request)
    job = await jobs.get(id, caller_of(request))
    columns: bytes | None
    if name == "estimates":
        columns = await offload.apart(len(job.result or b""), estimates_table, job)
    elif name == "history":
        history = await jobs.history(job)
        columns = await offload.here(len(history), history_table, history)
    elif (columns := await jobs.table(job, name)) is None and name not in MAY_BE_EMPTY:
        names = ", ".join([*EVERY_JOB_HAS, *await jobs.table_names(job)])
        raise ApiError(404, f"The job has no table '{name}'{'' if job.ended else ' so far'}. It has {names}.")
    return await table_reply(columns or b"{}", f"{id}-{name}", format)


@router.get("/history", response_model=Table)
async def get_history(request: Request, id: JobId, format: Format = "json") -> Response:
    """The partial estimates so far, thinned to at most 200."""
    return await get_table(request, id, "history", format)


@router.get("/series", response_model=Table)
async def get_series(request: Request, id: JobId, format: Format = "json") -> Response:
    """Estimates with errors by walk length, time step or temperature. No columns if the method has none."""
    return await get_table(request, id, "series", format)


@router.get("/draws", response_model=Table)
async def get_draws(request: Request, id: JobId, format: Format = "json") -> Response:
    """A bounded set of draws with their log weights. No columns if the method has none."""
    return await get_table(request, id, "draws", format)
