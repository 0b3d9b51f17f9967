"""The `process` kind."""

from typing import Annotated, Literal

from pydantic import ConfigDict

from workers.core.phase import Problem
from workers.errors import SpecError
from workers.fields import Count
from workers.kinds.base import Auto, ByName, JobSpec
from workers.kinds.chains import ChainFields
from workers.kinds.mathematics import Formula
from workers.kinds.methods import Sis
from workers.limits import Limits
from workers.methods.paths.sampling import PathTrial
from workers.targets.stopped_process import StoppedProcess

DEFAULT_STEPS = 10_000


class ProcessJob(ChainFields, JobSpec):
    """The expected value of a Markov process at a fixed step or a stopping time."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "kind": "process",
                    "initial": {"s": 0},
                    "transition": {"s": "normal(prev(s) + 0.5, 1)"},
                    "until": "s > 10",
                    "steps": 1000,
                    "value": "t",
                }
            ]
        }
    )

    kind: Literal["process"]
    """The kind of job."""
    steps: Count | None = None
    """The last step. With `until` it is a limit, 10,000 by default."""
    until: Formula | None = None
    """A condition that ends a path after the first step at which it holds."""
    value: Formula
    """The expression to average, evaluated when a path ends; `t` is then its number of steps."""
    method: Annotated[Auto | Sis, ByName()] = Auto()
    """How to sample."""

    def build(self, limits: Limits) -> Problem:
        if self.steps is None and self.until is None:
            raise SpecError("/steps", "A process needs `steps`, `until` or both, to say when it ends.")
        if self.steps and self.steps > limits.max_time_steps:
            raise SpecError("/steps", f"A process may take at most {limits.max_time_steps:,} steps.")
        chain = self.chain(limits)
        until = None if self.until is None else chain.scope.expression(self.until, "/until")
        steps = self.steps or min(DEFAULT_STEPS, limits.max_time_steps)
        model = StoppedProcess(chain, steps, until, chain.scope.expression(self.value, "/value"))
        chain.scope.check_unused_definitions()
        return Problem(model, PathTrial(), "sis", ("value",))
