"""A job's results so far, thinned to a bounded number. Streams replay it, and `/history` tabulates it."""

import math
from typing import Any

from pydantic_core import from_json

from workers.result import Columns

MOST_RESULTS, FEWEST_RESULTS = 200, 16
MOST_BYTES = 2**19


class History:
    def __init__(self, stored: bytes = b"") -> None:
        self.results: list[tuple[int, bytes]] = [(from_json(line)["sequence"], line) for line in stored.splitlines()]
        """Each result's sequence and JSON, oldest first."""

    def add(self, sequence: int, result: bytes) -> None:
        self.results.append((sequence, result))
        room = max(FEWEST_RESULTS, min(MOST_RESULTS, MOST_BYTES // len(result)))
        while len(self.results) > room:
            # Evenly spaced in the square root, which keeps more of the early results, where estimates move most.
            places = [math.sqrt(number) for number, _ in self.results]
            del self.results[min(range(1, len(places) - 1), key=lambda i: places[i + 1] - places[i - 1])]

    def after(self, sequence: int) -> list[tuple[int, bytes]]:
        return [entry for entry in self.results if entry[0] > sequence]

    def stored(self) -> bytes:
        return b"\n".join(result for _, result in self.results)


def history_columns(stored: bytes) -> Columns:
    """A row a result. `value` to `high` describe the primary estimate; then each estimate has two columns."""
    rows = [_row(from_json(line)) for line in stored.splitlines()]
    return {name: [row.get(name) for row in rows] for name in rows[-1]} if rows else {}


def _row(result: dict[str, Any]) -> dict[str, Any]:
    primary = result["estimates"][result["primary"]]
    low, high = primary["interval"] or (None, None)
    row = {name: result[name] for name in ("sequence", "samples", "elapsed_seconds", "cpu_seconds")}
    row |= {"value": primary["value"], "std_error": primary["std_error"], "low": low, "high": high}
    row |= {name: result["diagnostics"][name] for name in ("reliable", "ess")}
    for name, estimate in result["estimates"].items():
        while name in row or f"{name}_std_error" in row:  # Users name estimates, and may choose `samples`.
            name += "_"
        row |= {name: estimate["value"], f"{name}_std_error": estimate["std_error"]}
    return row
