"""Spin models."""

from typing import Literal

from workers.fields import Spec
from workers.kinds.base import Method
from workers.limits import Limits
from workers.phase import Problem


class IsingModel(Spec):
    type: Literal["ising"]


class PottsModel(Spec):
    type: Literal["potts"]


def spin_problem(model: IsingModel | PottsModel, method: Method, limits: Limits) -> Problem:
    raise NotImplementedError
