"""Routes for sweeps: one job at many values of its fields."""

from typing import Annotated

from fastapi import APIRouter, Path, Query, Request, Response

from service.api.routes.common import (
    EVENTS,
    CsvResponse,
    Cursor,
    Format,
    IdempotencyKey,
    Label,
    LastEventId,
    Limit,
    Prefer,
    WithSpec,
    body_of,
    caller_of,
    jobs_of,
    json_reply,
    page_reply,
    table_reply,
    unquoted,
    wait_seconds,
)
from service.api.streams import EventStream, sweep_events
from service.bodies import read_body
from service.errors import problems
from service.jobs.sweeps import Sweeps
from service.schemas import Status, Sweep, SweepPage, Table
from service.storage.jobs import Filter
from service.storage.sweeps import page

router = APIRouter(prefix="/v1/sweeps", tags=["sweeps"], responses=problems(401, 403, 422, 503))

SweepId = Annotated[str, Path(description="The sweep's `id`.")]


def _sweeps(request: Request) -> Sweeps:
    return request.app.state.sweeps


async def _reply(request: Request, sweep_id: str, spec: bool, status: int = 200) -> Response:
    sweeps = _sweeps(request)
    sweep = await sweeps.get(sweep_id, caller_of(request))
    echo = await sweeps.spec(sweep_id) if spec else None
    if seconds := wait_seconds(request):
        sweep = await sweeps.wait_for_end(sweep, seconds)
    location = f"/v1/sweeps/{sweep_id}" if status == 202 else None
    return json_reply(sweep.json(echo, jobs_of(request).notice(sweep.owner)), status, location)


@router.post(
    "",
    status_code=202,
    response_model=Sweep,
    responses=problems(400, 413, 415, 429),
    openapi_extra=body_of("SweepSpec"),
)
async def submit_sweep(
    request: Request, prefer: Prefer = None, idempotency_key: IdempotencyKey = None, spec: WithSpec = True
) -> Response:
    """Check every point, store the sweep and start it. It counts as one job against the queue's limit."""
    sweep_id = await _sweeps(request).submit(await read_body(request), caller_of(request), unquoted(idempotency_key))
    return await _reply(request, sweep_id, spec, 202)


@router.get("", response_model=SweepPage)
async def list_sweeps(
    request: Request,
    status: Annotated[Status | None, Query(description="Only sweeps with this status.")] = None,
    label: Label = None,
    limit: Limit = 50,
    cursor: Cursor = None,
    spec: WithSpec = True,
) -> Response:
    """Sweeps, newest first. A page may be short: go on until `next` is null."""
    jobs = jobs_of(request)
    wanted, before = Filter(caller_of(request), status, label=label), int(cursor) if cursor else None
    found, following = await jobs.store.read(page, wanted, jobs.replica.fresher, before, limit, spec)
    return page_reply("sweeps", (sweep.json(echo, jobs.notice(sweep.owner)) for sweep, echo in found), following)


@router.get("/{id}", response_model=Sweep, responses=problems(404))
async def get_sweep(request: Request, id: SweepId, prefer: Prefer = None, spec: WithSpec = True) -> Response:
    """The sweep, with its points counted by status."""
    return await _reply(request, id, spec)


@router.get("/{id}/results", response_model=Table, responses=problems(404))
async def get_sweep_results(request: Request, id: SweepId, format: Format = "json") -> Response:
    """A row a point: each pointer's value, `job`, `status`, `reliable`, then `NAME` and `NAME_std_error`."""
    sweeps = _sweeps(request)
    return await table_reply(await sweeps.results(await sweeps.get(id, caller_of(request))), f"{id}-results", format)


@router.get("/{id}/results.csv", response_class=CsvResponse, responses=problems(404))
async def get_sweep_results_csv(request: Request, id: SweepId) -> Response:
    """The results as CSV, as `/results?format=csv` also gives them."""
    return await get_sweep_results(request, id, "csv")


@router.get("/{id}/events", **EVENTS)
async def stream_sweep_events(
    request: Request, id: SweepId, last_event_id: LastEventId = "", spec: WithSpec = True
) -> Response:
    """A `progress` event with the sweep whenever its counts change, then an `end` event."""
    sweeps = _sweeps(request)
    sweep = await sweeps.get(id, caller_of(request))
    if sweep.ended and int(last_event_id or 0) == sweep.end_id:
        return Response(status_code=204)
    return EventStream(request, sweep_events(sweeps.follow(sweep), await sweeps.spec(id) if spec else None))


@router.post("/{id}/cancel", response_model=Sweep, responses=problems(404))
async def cancel_sweep(request: Request, id: SweepId, spec: WithSpec = True) -> Response:
    """End the unfinished points, and keep their partial results."""
    await _sweeps(request).cancel(id, caller_of(request))
    return await _reply(request, id, spec)


@router.post(
    "/{id}/extend",
    status_code=202,
    response_model=Sweep,
    responses=problems(400, 404, 409, 413, 415, 429),
    openapi_extra=body_of("Extension"),
)
async def extend_sweep(request: Request, id: SweepId, prefer: Prefer = None, spec: WithSpec = True) -> Response:
    """Let every point go on from where it ended, under a new stop rule."""
    await _sweeps(request).extend(id, caller_of(request), await read_body(request))
    return await _reply(request, id, spec, 202)


@router.delete("/{id}", status_code=204, responses=problems(404))
async def delete_sweep(request: Request, id: SweepId) -> None:
    """Cancel the sweep, and remove it with all its points."""
    await _sweeps(request).delete(id, caller_of(request))
