"""Routes that give more of a job than its latest result: its stream and its tables."""

import asyncio
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Header, Query, Request, Response
from pydantic_core import from_json, to_json

from service.api.csv_export import to_csv
from service.api.routes.jobs import JobId, jobs_of
from service.api.streams import JSON_LINES, SSE, EventStream
from service.errors import problems
from service.jobs.history import history_columns
from service.jobs.live import LiveJob
from service.schemas import Table

router = APIRouter(prefix="/v1/jobs/{id}", tags=["outputs"], responses=problems(401, 403, 404, 422, 503))

Format = Annotated[Literal["json", "csv"], Query(description="The form of the reply.")]
TABLE: dict[str, Any] = {"response_model": Table, "responses": {200: {"content": {"text/csv": {}}}}}


@router.get("/events", response_class=Response, responses={200: {"content": {SSE: {}, JSON_LINES: {}}}} | problems(429))
async def stream_events(
    request: Request,
    id: JobId,
    last_event_id: Annotated[
        str, Header(pattern="^[0-9]{0,18}$", description="Leave out the results up to this `sequence`.")
    ] = "",
) -> Response:
    """An `estimate` event for each result, then an `end` event with the job.

    With `Accept: application/jsonl`, each event is a line: `{"event": ..., "id": ..., "data": ...}`.
    """
    accept = request.headers.get("accept", "").lower()
    media_type = JSON_LINES if JSON_LINES in accept or "application/x-ndjson" in accept else SSE
    return EventStream(await jobs_of(request).feed(id), int(last_event_id or 0), media_type, request.app.state.streams)


@router.get("/history", **TABLE)
async def get_history(request: Request, id: JobId, format: Format = "json") -> Response:
    """The partial estimates so far, thinned to at most 200."""
    stored = (await jobs_of(request).feed(id)).history.stored()
    return await _table(await asyncio.to_thread(lambda: to_json(history_columns(stored))), id, "history", format)


@router.get("/series", **TABLE)
async def get_series(request: Request, id: JobId, format: Format = "json") -> Response:
    """Estimates with errors by walk length, time step or temperature. No columns if the method has none."""
    return await _table(await _columns(request, id, "series"), id, "series", format)


@router.get("/draws", **TABLE)
async def get_draws(request: Request, id: JobId, format: Format = "json") -> Response:
    """A bounded set of draws with their log weights. No columns if the method has none."""
    return await _table(await _columns(request, id, "draws"), id, "draws", format)


async def _columns(request: Request, job_id: str, name: str) -> bytes:
    jobs = jobs_of(request)
    feed = await jobs.feed(job_id)
    return (await feed.tables()).get(name, b"{}") if isinstance(feed, LiveJob) else await jobs.store.table(job_id, name)


async def _table(columns: bytes, job_id: str, name: str, format: str) -> Response:
    if format == "json":
        return Response(b'{"columns":%b}' % columns, media_type="application/json")
    headers = {"Content-Disposition": f'attachment; filename="{job_id}-{name}.csv"'}
    return Response(await asyncio.to_thread(lambda: to_csv(from_json(columns))), 200, headers, "text/csv")
