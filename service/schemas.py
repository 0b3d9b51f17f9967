"""The shapes of requests and replies, other than job specs and results."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, Field

from workers.fields import Spec
from workers.result import Columns, Result
from workers.stats.stop import Stop

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]


class FieldError(BaseModel):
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
    id: str = Field(description="The job's name in routes.")
    status: Status = Field(description="Where the job is in its life.")
    spec: dict[str, Any] = Field(description="The job as accepted, with its seed. It can be submitted again.")
    created_at: datetime = Field(description="When it was accepted.")
    started_at: datetime | None = Field(description="When its first chunk reached a worker.")
    finished_at: datetime | None = Field(description="When it ended.")
    error: ProblemDetails | None = Field(description="Why it failed.")
    result: Result | None = Field(description="The latest estimates; null until the first.")
    notice: str | None = Field(default=None, description="Present while the job cannot go on for want of workers: why.")


class JobPage(BaseModel):
    jobs: list[Job] = Field(description="Newest first.")
    next: str | None = Field(description="The `cursor` of the next page; null on the last.")


class Extension(Spec):
    stop: Stop
    """Replaces the job's rule. `samples` and `seconds` are totals; without `seconds` the job gets 60 more."""


class Table(BaseModel):
    columns: Columns = Field(description="Columns of equal length, by name.")


class Health(BaseModel):
    status: Literal["ok"] = Field(description="The service answers.")


class Readiness(BaseModel):
    status: Literal["ready"] = Field(description="Jobs start without delay.")
    workers: int = Field(description="Workers that can take chunks.")
    warm: bool = Field(description="Whether they have all loaded the examples' kernels.")
