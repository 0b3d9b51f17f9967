"""The `optimize` kind."""

from typing import Literal

from workers.kinds.base import JobSpec


class OptimizeJob(JobSpec):
    kind: Literal["optimize"]
