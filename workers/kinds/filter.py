"""The `filter` kind."""

from typing import Literal

from workers.kinds.base import JobSpec


class FilterJob(JobSpec):
    kind: Literal["filter"]
