"""The jobs that warm a worker."""

import json
from typing import get_args

from workers.examples import example_files
from workers.kinds import AnyJob


def warm_up_jobs() -> list[bytes]:
    """The examples, those most likely to be tried first at the front: kinds in the order of their union, and
    within a kind the simplest."""
    specs = get_args(get_args(AnyJob)[0])
    kinds = [get_args(spec.model_fields["kind"].annotation)[0] for spec in specs]

    def rank(document: bytes) -> tuple[int, int, int]:
        job = json.loads(document)
        job.pop("label", None)
        return kinds.index(job["kind"]), len(job), len(json.dumps(job))

    return sorted((path.read_bytes() for path in example_files().values()), key=rank)
