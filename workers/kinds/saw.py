"""The `saw` kind."""

from typing import Literal

from workers.fields import Spec
from workers.kinds.base import JobSpec, Method
from workers.limits import Limits
from workers.phase import Problem


class SawJob(JobSpec):
    kind: Literal["saw"]


class SawModel(Spec):
    type: Literal["saw"]


class Rosenbluth(Method):
    name: Literal["rosenbluth"]


class Perm(Method):
    name: Literal["perm"]


GrowthMethod = Rosenbluth | Perm


def count_problem(model: SawModel, method: Method, limits: Limits) -> Problem:
    raise NotImplementedError
