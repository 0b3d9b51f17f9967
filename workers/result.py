"""What a job tells its user."""

import math
from enum import StrEnum, auto
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

StopReason = Literal["rel_error", "abs_error", "samples", "evaluations", "seconds", "cancelled"]
Number = Annotated[float | None, AfterValidator(lambda x: x if x is not None and math.isfinite(x) else None)]
Columns = dict[str, list[Any]]


class Code(StrEnum):
    """Every kind of warning. Users' programs match on these, so a spelling never changes."""

    # The course of the job
    NO_ESTIMATE = auto()
    PRELIMINARY = auto()
    OUT_OF_TIME = auto()
    OUT_OF_EVALUATIONS = auto()
    JOB_FAILED = auto()

    # The samples that were averaged
    NO_HITS = auto()
    NO_SURVIVORS = auto()
    FEW_SAMPLES = auto()
    HEAVY_TAIL = auto()
    OVERFLOW = auto()
    REPLICATES_DISAGREE = auto()
    RUNS_DISAGREE = auto()

    # Mass that the samples miss
    PROPOSAL_SUPPORT = auto()
    MISSED_MASS = auto()
    MISSED_STATES = auto()
    UNEXPLORED = auto()
    UNSETTLED_SEARCH = auto()
    POSTERIOR_NOT_FOUND = auto()
    STEP_LIMIT = auto()

    # The mathematics as written, and the limits of float64
    DIVERGENT = auto()
    UNBOUNDED = auto()
    OUT_OF_RANGE = auto()
    UNRESOLVED = auto()
    ROUNDING = auto()
    SOLVER_ERROR = auto()
    SOLVER_GAVE_UP = auto()
    SOLVER_FAILURES = auto()

    # Particles and chains
    CHAINS_DISAGREE = auto()
    COLLAPSE = auto()
    DIVERGENT_TRAJECTORIES = auto()
    HYSTERESIS = auto()
    SLOW_GIBBS = auto()
    STILL_DRIFTING = auto()
    STUCK_CHAINS = auto()
    WEIGHT_LOST = auto()

    # The spec
    IMPROPER_PRIOR = auto()
    PROPOSAL_UNUSED = auto()
    SHORT_SIDE = auto()
    NEGATIVE_INDEX = auto()


class Estimate(BaseModel):
    """A number with its Monte Carlo error. What is unknown, or outside float64, is null."""

    model_config = ConfigDict(frozen=True)

    value: Number = Field(description="The estimate.")
    std_error: Number = Field(description="Its standard error.")
    interval: tuple[Number, Number] | None = Field(description="A 95% confidence interval.")
    reliable: bool = Field(default=True, description="Whether this error bar can be believed.")


class JobWarning(BaseModel):
    """A reason not to believe some estimates, or something else worth knowing."""

    model_config = ConfigDict(frozen=True)

    code: str = Field(description="A stable name for the kind of warning.")
    message: str = Field(description="What was seen, and what to try.")
    estimates: list[str] | None = Field(default=None, description="The estimates that it is about; null for all.")


class Diagnostics(BaseModel):
    """Evidence for or against the error bars. Some kinds add figures of their own."""

    model_config = ConfigDict(extra="allow")

    reliable: bool = Field(description="Whether every estimate's error bar can be believed.")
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
    stage: str | None = Field(
        default=None, description="What the job is doing, in words, while it has no estimate or is tuning; else null."
    )
    samples: int = Field(description="Samples drawn, pilots apart.")
    evaluations: int | None = Field(
        default=None,
        exclude_if=lambda count: count is None,
        description="Points at which users' own functions were evaluated, pilots included. Absent if none is called.",
    )
    progress: float = Field(description="From 0 to 1, towards the nearest stop rule.")
    elapsed_seconds: float = Field(description="Running time: time spent waiting for a worker is left out.")
    cpu_seconds: float = Field(description="CPU time of all workers, with pilots but without compiling.")
    stop_reason: StopReason | None = Field(description="The rule that ended the job; null until then.")
    primary: str = Field(description="The name of the main estimate.")
    estimates: dict[str, Estimate] = Field(description="Each estimate by name.")
    diagnostics: Diagnostics = Field(description="Whether, and why, to believe them.")

    @model_validator(mode="after")
    def _mark_older_estimates(self) -> "Result":
        """Results stored before estimates had their own verdict give each one the job's."""
        if not self.diagnostics.reliable and all(estimate.reliable for estimate in self.estimates.values()):
            self.estimates = _unreliable(self.estimates)
        return self

    def after_failure(self, sequence: int) -> "Result":
        """This partial result, once the job has failed: what came before a NaN is not an estimate of anything."""
        warning = JobWarning(code=Code.JOB_FAILED, message="The job failed after this partial result. See its error.")
        warnings = [*self.diagnostics.warnings, warning]
        diagnostics = self.diagnostics.model_copy(update={"reliable": False, "warnings": warnings})
        changes = {"sequence": sequence, "estimates": _unreliable(self.estimates), "diagnostics": diagnostics}
        return self.model_copy(update=changes)


def _unreliable(estimates: dict[str, Estimate]) -> dict[str, Estimate]:
    return {name: estimate.model_copy(update={"reliable": False}) for name, estimate in estimates.items()}
