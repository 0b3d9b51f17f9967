"""Routes for whatever watches the service."""

from typing import Literal

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel, Field

from service.errors import ApiError, problems

router = APIRouter(tags=["operation"])


class Health(BaseModel):
    """The service is alive."""

    status: Literal["ok"] = Field(description="The service answers.")


class Readiness(BaseModel):
    """The service is fit for work."""

    status: Literal["ready"] = Field(description="Jobs start without delay.")
    workers: int = Field(description="Workers that can take chunks.")
    warm: bool = Field(description="Whether they have all loaded the examples' kernels.")
    failed_warm_ups: list[str] = Field(description="The examples that failed as warm-ups. The service's log says why.")


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def get_health() -> Health:
    """Answers as long as the service is alive."""
    return Health(status="ok")


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", responses=problems(503))
async def get_readiness(request: Request) -> Readiness:
    """Answers 503, with the reason, until the workers are warm, while there are none, and while the store fails."""
    status = request.app.state.engine.status()
    if trouble := request.app.state.jobs.trouble or status.trouble:
        raise ApiError(503, trouble, headers={"Retry-After": "1"})
    return Readiness(
        status="ready", workers=status.workers, warm=status.warm, failed_warm_ups=list(status.failed_warm_ups)
    )


@router.get("/metrics", response_class=PlainTextResponse, responses=problems(401, 403))
async def get_metrics(request: Request) -> Response:
    """Counters and gauges in Prometheus's format."""
    await request.app.state.jobs.measure()
    return Response(generate_latest(request.app.state.metrics.registry), media_type=CONTENT_TYPE_LATEST)
