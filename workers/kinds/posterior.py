"""The `posterior` kind."""

from typing import Literal

from workers.kinds.base import JobSpec


class PosteriorJob(JobSpec):
    kind: Literal["posterior"]
