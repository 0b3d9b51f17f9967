"""The `integral` kind."""

from typing import Literal

from workers.kinds.base import JobSpec


class IntegralJob(JobSpec):
    kind: Literal["integral"]
