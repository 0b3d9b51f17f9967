"""The jobs that warm a worker, and what came of them."""

import json
import logging
from typing import get_args

from workers.engines.base import Outcome
from workers.examples import example_files

log = logging.getLogger(__name__)


class WarmUps:
    """The examples in the order in which each worker runs them, less those that have failed."""

    def __init__(self) -> None:
        self.failed: list[str] = []
        self._documents: list[tuple[str, bytes]] = []
        self._lost: set[str] = set()

    def load(self) -> None:
        """Those most likely to be tried come first: kinds in the order of their union, and then the simplest."""
        from workers.kinds import AnyJob  # Loads the mathematics, which the start of a pool must not wait for.

        specs = get_args(get_args(AnyJob)[0])
        kinds = [get_args(spec.model_fields["kind"].annotation)[0] for spec in specs]

        def rank(example: tuple[str, bytes]) -> tuple[int, int, int]:
            job = json.loads(example[1])
            job.pop("label", None)
            return kinds.index(job["kind"]), len(job), len(json.dumps(job))

        self._documents = sorted(((name, path.read_bytes()) for name, path in example_files().items()), key=rank)

    def __len__(self) -> int:
        return len(self._documents)

    def document(self, position: int) -> bytes:
        """Empty for one that has failed: it might kill one worker after another."""
        name, document = self._documents[position]
        return b"" if name in self.failed else document

    def record(self, position: int, outcome: Outcome) -> bool:
        """Whether the worker may go on to the next example."""
        name = self._documents[position][0]
        if outcome.failure is None or name in self.failed:
            return True
        # A worker may die for reasons of its own, so one loss is not held against the example.
        if outcome.failure == "cut_off" or (outcome.failure == "lost" and name not in self._lost):
            self._lost.add(name)
            return False
        self.failed.append(name)
        log.error("warm-up failed", extra={"example": name, "reason": outcome.detail})
        return True

    @property
    def trouble(self) -> str | None:
        if self.failed and len(self.failed) == len(self):
            return "Every warm-up job failed, so other jobs will probably fail too. The service's log says why."
        return None
