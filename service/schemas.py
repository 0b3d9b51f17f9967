"""The shapes of requests and replies, other than job specs and results."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from workers.fields import Spec
from workers.result import Columns, Result
from workers.stats.stop import Stop

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
MOST_POINTS = 10_000


class FieldError(BaseModel):
    """One mistake in a request, and where it is."""

    pointer: str = Field(description="A JSON pointer into the request's body; empty for the whole, or a parameter.")
    detail: str = Field(description="What is wrong there.")


class ProblemDetails(BaseModel):
    """An error, as in RFC 9457."""

    type: str = Field(default="about:blank", description="Always `about:blank`: the status says what kind it is.")
    title: str = Field(description="The name of the status.")
    status: int = Field(description="The HTTP status.")
    detail: str = Field(description="The cause.")
    errors: list[FieldError] | None = Field(default=None, description="For 422, each field at fault.")


class Job(BaseModel):
    """A job with its latest result."""

    id: str = Field(description="The job's name in routes.")
    status: Status = Field(description="Where the job is in its life.")
    kind: str = Field(description="The job's `kind`.")
    label: str | None = Field(description="The job's `label`.")
    sweep: str | None = Field(description="The id of the sweep that it is a point of.")
    spec: dict[str, Any] = Field(
        default_factory=dict,
        description="The job as accepted, with its seed. It can be submitted again. Absent with `spec=false`.",
    )
    created_at: datetime = Field(description="When it was accepted.")
    started_at: datetime | None = Field(description="When its first chunk reached a worker.")
    finished_at: datetime | None = Field(description="When it ended.")
    error: ProblemDetails | None = Field(description="Why it failed.")
    result: Result | None = Field(description="The latest estimates. Until the first, null or only a `stage`.")
    notice: str | None = Field(default=None, description="Present while the job cannot go on: why.")


class JobPage(BaseModel):
    """One page of a list of jobs."""

    jobs: list[Job] = Field(description="Newest first.")
    next: str | None = Field(description="The `cursor` of the next page; null on the last.")


class NewStop(Stop):
    """The stop rule of an extension. The first rule met ends the job."""

    # The schema names no default, since a generated client would send it, and it would then be a total.
    seconds: float = Field(60, gt=0, json_schema_extra=lambda schema: schema.__delitem__("default"))
    """Running time in all. Without it, the job gets 60 seconds more."""


class Extension(Spec):
    """What lets an ended job or sweep go on."""

    stop: NewStop
    """Replaces the job's rule. `samples` and `seconds` are totals; without `seconds` the job gets 60 more."""


class SweepSpec(Spec):
    """One job at many values of its fields. Give `over` or `points`."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"job": {"kind": "saw", "steps": 20}, "over": {"/steps": [10, 20, 40]}}]}
    )

    job: dict[str, Any]
    """The job that each point changes. The points' seeds are derived from its seed."""
    over: Annotated[dict[str, Annotated[list[Any], Field(min_length=1)]], Field(min_length=1)] | None = None
    """Values for each JSON pointer into the job. The points are their grid, and the last pointer varies fastest."""
    points: Annotated[list[dict[str, Any]], Field(min_length=1, max_length=MOST_POINTS)] | None = None
    """Each point, as a value for each of its JSON pointers."""
    label: str | None = Field(None, max_length=1000)
    """Any text, to find the sweep by."""


class Counts(BaseModel):
    """How many of a sweep's points have each status."""

    queued: int = Field(description="Points that have not had a worker yet.")
    running: int = Field(description="Points that have started and not ended.")
    succeeded: int = Field(description="Points that met a stop rule.")
    failed: int = Field(description="Points that failed.")
    cancelled: int = Field(description="Points that were cancelled.")


class Sweep(BaseModel):
    """A sweep and its progress."""

    id: str = Field(description="The sweep's name in routes.")
    status: Status = Field(description="At the end: `cancelled` if any point is, or else `failed` if any has.")
    label: str | None = Field(description="The sweep's `label`.")
    total: int = Field(description="Its points.")
    counts: Counts = Field(description="Its points by status.")
    pointers: list[str] = Field(description="The fields that it varies.")
    created_at: datetime = Field(description="When it was accepted.")
    finished_at: datetime | None = Field(description="When its last point ended.")
    spec: dict[str, Any] = Field(
        default_factory=dict,
        title="Echo",  # By default it would be SweepSpec, which generated clients also call the request.
        description="The sweep as accepted, with its seed. It can be submitted again. Absent with `spec=false`.",
    )
    notice: str | None = Field(default=None, description="Present while the sweep cannot go on: why.")


class SweepPage(BaseModel):
    """One page of a list of sweeps."""

    sweeps: list[Sweep] = Field(description="Newest first.")
    next: str | None = Field(description="The `cursor` of the next page; null on the last.")


class TableNames(BaseModel):
    """The tables that a job has."""

    tables: list[str] = Field(description="The names of the tables that the job has so far.")


class Table(BaseModel):
    """One of a job's or a sweep's tables."""

    columns: Columns = Field(description="Columns of equal length, by name.")
