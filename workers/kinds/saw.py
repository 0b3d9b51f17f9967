"""The `saw` kind."""

from typing import Annotated, Literal

from pydantic import ConfigDict, Field

from workers.fields import WHOLE, Spec
from workers.kinds.base import Auto, ByName, JobSpec, Method
from workers.limits import Limits
from workers.phase import Problem
from workers.samplers.rosenbluth import Growth


class Rosenbluth(Method):
    """Each step picks among the free neighbours."""

    name: Literal["rosenbluth"]
    """The method's name."""


class Perm(Method):
    """Growth that prunes light walks and clones heavy ones."""

    name: Literal["perm"]
    """The method's name."""


GrowthMethod = Rosenbluth | Perm


class WalkFields(Spec):
    steps: Annotated[int, Field(ge=1, le=1000), WHOLE]
    """The length of the walk."""


class SawModel(WalkFields):
    """Self-avoiding walks; Z is their number."""

    type: Literal["saw"]
    """The model's type."""


class SawJob(WalkFields, JobSpec):
    """The size and number of self-avoiding walks."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"kind": "saw", "steps": 20}]})

    kind: Literal["saw"]
    """The kind of job."""
    method: Annotated[Auto | Rosenbluth, ByName()] = Auto()
    """How to sample."""

    def build(self, limits: Limits) -> Problem:
        return Problem(self.steps, Growth(), "rosenbluth", ("mean_squared_extension", "z", "log_z"))


def count_problem(model: SawModel, method: Method, limits: Limits) -> Problem:
    return Problem(model.steps, Growth(), "rosenbluth", ("log_z", "z", "mean_squared_extension"))
