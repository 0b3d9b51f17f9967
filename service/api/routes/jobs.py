"""Routes that make, show and change jobs."""

import re
from typing import Annotated, Any

from fastapi import APIRouter, Header, Path, Query, Request, Response
from pydantic_core import to_json

from service.bodies import read_body
from service.errors import problems
from service.jobs.live import Feed
from service.jobs.registry import Jobs
from service.schemas import Job, JobPage, Status

LONGEST_WAIT_SECONDS = 60

router = APIRouter(prefix="/v1/jobs", tags=["jobs"], responses=problems(401, 403, 422, 503))

JobId = Annotated[str, Path(description="The job's `id`.")]
Prefer = Annotated[
    str | None,
    Header(description="`wait=N` waits up to N seconds, at most 60, for the job's end.", examples=["wait=1"]),
]


def jobs_of(request: Request) -> Jobs:
    return request.app.state.jobs


def _body(schema: str) -> dict[str, Any]:
    """Bodies are read by hand, so the schema has to be told of them."""
    content = {"application/json": {"schema": {"$ref": f"#/components/schemas/{schema}"}}}
    return {"requestBody": {"required": True, "content": content}}


def _json(body: bytes, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(body, status, headers, "application/json")


def _wait_seconds(prefer: str | None) -> float:
    found = re.search(r'(?:^|[,;])\s*wait\s*=\s*"?([0-9]+(?:\.[0-9]+)?)', prefer or "", re.IGNORECASE)
    return min(float(found[1]), LONGEST_WAIT_SECONDS) if found else 0


async def _accepted(request: Request, feed: Feed, prefer: str | None) -> Response:
    job = await feed.wait_for_end(_wait_seconds(prefer))
    return _json(job.json(jobs_of(request).notice), 202, {"Location": f"/v1/jobs/{job.id}"})


@router.post(
    "", status_code=202, response_model=Job, responses=problems(400, 413, 415, 429), openapi_extra=_body("JobSpec")
)
async def submit_job(
    request: Request,
    prefer: Prefer = None,
    idempotency_key: Annotated[
        str | None, Header(max_length=255, description="A repeat of the request with this key gives the same job.")
    ] = None,
) -> Response:
    """Check a job, store it and start it."""
    return await _accepted(
        request, await jobs_of(request).submit(await read_body(request), idempotency_key or None), prefer
    )


@router.get("", response_model=JobPage)
async def list_jobs(
    request: Request,
    status: Annotated[Status | None, Query(description="Only jobs with this status.")] = None,
    kind: Annotated[str | None, Query(description="Only jobs of this kind.")] = None,
    limit: Annotated[int, Query(ge=1, le=1000, description="The most jobs on the page.")] = 50,
    cursor: Annotated[str | None, Query(pattern="^[0-9]{1,18}$", description="The last page's `next`.")] = None,
) -> Response:
    """Jobs, newest first. A page of large jobs may be short: go on until `next` is null."""
    jobs = jobs_of(request)
    stored, following = await jobs.store.page(status, kind and kind.lower(), int(cursor) if cursor else None, limit)
    current = (jobs.live[job.id].job if job.id in jobs.live else job for job in stored)
    notice = jobs.notice
    listed = b",".join(job.json(notice) for job in current if status in (None, job.status))
    return _json(b'{"jobs":[%b],"next":%b}' % (listed, to_json(following and str(following))))


@router.get("/{id}", response_model=Job, responses=problems(404))
async def get_job(request: Request, id: JobId, prefer: Prefer = None) -> Response:
    """The job with its latest result."""
    jobs = jobs_of(request)
    job = await jobs.get(id)
    if not job.ended and (seconds := _wait_seconds(prefer)):
        job = await (await jobs.feed(id)).wait_for_end(seconds)
    return _json(job.json(jobs.notice))


@router.post("/{id}/cancel", response_model=Job, responses=problems(404))
async def cancel_job(request: Request, id: JobId) -> Response:
    """End the job and keep its partial result. A job that has already ended is left as it is."""
    return _json((await jobs_of(request).cancel(id)).json())


@router.post(
    "/{id}/extend",
    status_code=202,
    response_model=Job,
    responses=problems(400, 404, 409, 413, 415, 429),
    openapi_extra=_body("Extension"),
)
async def extend_job(request: Request, id: JobId, prefer: Prefer = None) -> Response:
    """Go on from where the job ended, under a new stop rule. No sample is used twice."""
    return await _accepted(request, await jobs_of(request).extend(id, await read_body(request)), prefer)


@router.delete("/{id}", status_code=204, responses=problems(404))
async def delete_job(request: Request, id: JobId) -> None:
    """Cancel the job and remove all trace of it."""
    await jobs_of(request).delete(id)
