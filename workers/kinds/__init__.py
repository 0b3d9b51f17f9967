"""The kinds of job: one module each, and one entry in this union."""

from typing import Annotated, Any

from pydantic import Field, TypeAdapter

from workers.fields import tag_in_any_case
from workers.kinds.base import JobSpec
from workers.kinds.filter import FilterJob
from workers.kinds.integral import IntegralJob
from workers.kinds.optimize import OptimizeJob
from workers.kinds.partition_function import PartitionFunctionJob
from workers.kinds.posterior import PosteriorJob
from workers.kinds.process import ProcessJob
from workers.kinds.rare_event import RareEventJob
from workers.kinds.saw import SawJob

AnyJob = Annotated[
    SawJob | IntegralJob | PartitionFunctionJob | PosteriorJob | RareEventJob | ProcessJob | FilterJob | OptimizeJob,
    Field(discriminator="kind"),
    tag_in_any_case("kind"),
]
_ADAPTER: TypeAdapter[JobSpec] = TypeAdapter(AnyJob)


def parse_job(data: Any) -> JobSpec:
    """Validate decoded JSON, raising Pydantic's `ValidationError`."""
    return _ADAPTER.validate_python(data)
