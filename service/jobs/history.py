"""A job's results so far, thinned to a bounded number. Streams replay it, and `/history` tabulates it."""

import math

from pydantic_core import from_json

from service.storage.store import StoreDamaged

MOST_RESULTS, FEWEST_RESULTS = 200, 16
MOST_BYTES = 2**19


class History:
    """The results that a late reader of a job's stream is sent."""

    def __init__(self, stored: bytes = b"") -> None:
        self.results: list[tuple[int, bytes]] = [(_sequence(line), line) for line in stored.splitlines()]
        """Each result's sequence and JSON, oldest first."""

    @property
    def last_sequence(self) -> int:
        return self.results[-1][0] if self.results else 0

    def add(self, sequence: int, result: bytes) -> None:
        self.results.append((sequence, result))
        room = max(FEWEST_RESULTS, min(MOST_RESULTS, MOST_BYTES // len(result)))
        while len(self.results) > room:
            # Evenly spaced in the square root, which keeps more of the early results, where estimates move most.
            places = [math.sqrt(number) for number, _ in self.results]
            del self.results[min(range(1, len(places) - 1), key=lambda i: places[i + 1] - places[i - 1])]

    def end_with(self, result: bytes) -> None:
        """Add the final result, unless it is there."""
        if (sequence := _sequence(result)) > self.last_sequence:
            self.add(sequence, result)

    def copy(self) -> "History":
        twin = History()
        twin.results = list(self.results)
        return twin

    def after(self, sequence: int) -> list[tuple[int, bytes]]:
        return [entry for entry in self.results if entry[0] > sequence]

    def stored(self) -> bytes:
        return b"\n".join(result for _, result in self.results)


def _sequence(result: bytes) -> int:
    try:
        return int(from_json(result)["sequence"])
    except (ValueError, TypeError, KeyError):
        raise StoreDamaged("a stored result cannot be read") from None
