"""How long a new job may run ahead of older ones, in case it is short."""

import math
import time

from workers.stats.stop import Stop

# Somebody is probably waiting for a job that comes alone. The jobs of a batch should rather finish in order.
ALONE_SECONDS, BATCH_SECONDS = 2.0, 0.25
# Requests of one owner that are closer than this make a batch.
BATCH_GAP_SECONDS = 1.0


def trial_seconds(stop: Stop, alone: bool = False) -> float:
    """0 for a job that runs by the clock alone, and is thereby known to be long."""
    seconds = ALONE_SECONDS if alone else BATCH_SECONDS
    return seconds if stop.has_goal or stop.seconds <= seconds else 0.0


class Arrivals:
    """Tells a job that comes alone from one of a batch."""

    def __init__(self) -> None:
        self._latest: dict[str, float] = {}

    def alone(self, owner: str) -> bool:
        """Note a request, and say whether the owner's last was long ago."""
        previous, self._latest[owner] = self._latest.get(owner, -math.inf), time.monotonic()
        return self._latest[owner] - previous > BATCH_GAP_SECONDS
