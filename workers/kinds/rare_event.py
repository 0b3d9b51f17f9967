"""The `rare_event` kind."""

from typing import Literal

from workers.kinds.base import JobSpec


class RareEventJob(JobSpec):
    kind: Literal["rare_event"]
