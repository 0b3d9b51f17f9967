"""The `process` kind."""

from typing import Literal

from workers.kinds.base import JobSpec


class ProcessJob(JobSpec):
    kind: Literal["process"]
