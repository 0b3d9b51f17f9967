"""What a job tells its user."""

import math
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

StopReason = Literal["rel_error", "abs_error", "samples", "seconds", "cancelled"]
Number = Annotated[float | None, AfterValidator(lambda x: x if x is not None and math.isfinite(x) else None)]
Columns = dict[str, list[Any]]


class Estimate(BaseModel):
    """A number with its Monte Carlo error. What is unknown, or outside float64, is null."""

    model_config = ConfigDict(frozen=True)

    value: Number = Field(description="The estimate.")
    std_error: Number = Field(description="Its standard error.")
    interval: tuple[Number, Number] | None = Field(description="A 95% confidence interval.")


class JobWarning(BaseModel):
    model_config = ConfigDict(frozen=True)

    code: str = Field(description="A stable name for the kind of warning.")
    message: str = Field(description="What was seen, and what to try.")


class Diagnostics(BaseModel):
    """Evidence for or against the error bars. Some kinds add figures of their own."""

    model_config = ConfigDict(extra="allow")

    reliable: bool = Field(description="Whether the error bars can be believed.")
    warnings: list[JobWarning] = Field(description="Why not, and anything else worth knowing.")
    ess: Number = Field(description="Effective sample size.")
    pareto_k: Number = Field(
        description="Shape of the heaviest tail among the averaged terms; variance is infinite from 0.5. "
        "Null where there is no tail to fit."
    )


class Result(BaseModel):
    """The estimates so far. Some kinds add sections of their own, such as `best` or `posterior`."""

    model_config = ConfigDict(extra="allow")

    sequence: int = Field(description="Rises with each new result of the job; the id of its event.")
    method: str = Field(description="The method that ran.")
    samples: int = Field(description="Samples drawn, pilots apart.")
    progress: float = Field(description="From 0 to 1, towards the nearest stop rule.")
    elapsed_seconds: float = Field(description="Running time: time spent waiting for a worker is left out.")
    cpu_seconds: float = Field(description="CPU time of all workers, pilots included.")
    stop_reason: StopReason | None = Field(description="The rule that ended the job; null until then.")
    primary: str = Field(description="The name of the main estimate.")
    estimates: dict[str, Estimate] = Field(description="Each estimate by name.")
    diagnostics: Diagnostics = Field(description="Whether, and why, to believe them.")
