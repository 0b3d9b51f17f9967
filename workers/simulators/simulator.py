"""What is known of a user's function without running it."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from workers.arrays import Floats
from workers.core.records import Record

Shape = tuple[int, ...]

_SHOWN_NUMBERS = 12


class SimulatorSettings(Record):
    """What is assumed of a function that does not say. Times are in seconds."""

    vectorized_cost: float = 1e-6
    pointwise_cost: float = 1e-4
    cheap: float = 1e-5
    """A function that declares at most this cost is sampled as a formula is, by the million."""
    timeout: float = 30.0
    overrun: float = 20.0
    """A call may take so many times its declared cost, if that is longer than `timeout`."""
    loading: float = 300.0


SIMULATORS = SimulatorSettings()


class Source(Record):
    """Where functions come from. Only the operator makes one, and never from a request."""

    kind: Literal["file", "module", "objects"]
    name: str
    """The file's path or the module's name; for objects, a label."""
    content: bytes = b""
    """The file as it was when the service started, or the pickled objects."""
    folders: tuple[str, ...] = ()
    """Added to the end of the import path."""


class Simulator(Record):
    """A function that expressions may call by name."""

    name: str
    source: Source
    version: str
    """Changes with its code. Samples of two versions are never mixed."""
    parameters: tuple[str, ...]
    shapes: tuple[Shape | None, ...]
    """Of each argument, where it is declared."""
    required: int
    """How many of the parameters have no default."""
    shape: Shape
    vectorized: bool
    cost: float | None
    """Seconds a point, as declared."""
    timeout: float | None
    """Seconds a call, as declared."""
    description: str = ""
    noisy: bool = False
    """Whether it may give two results at one point."""
    gradient: bool = False
    server: str | None = None
    """A name that the models of one UM-Bridge server share."""
    calls_in_flight: int | None = None
    """The most that its server is given at once."""
    longest_call: float = float("inf")
    """What the service's limit on a chunk leaves of any time-out."""

    @property
    def seconds(self) -> float:
        """The cost of a point, declared or assumed."""
        return self.cost or (SIMULATORS.vectorized_cost if self.vectorized else SIMULATORS.pointwise_cost)

    @property
    def cheap(self) -> bool:
        return self.cost is not None and self.cost <= SIMULATORS.cheap

    def patience(self, count: int) -> float:
        """The seconds that a call on so many points may take."""
        usual = max(SIMULATORS.timeout, SIMULATORS.overrun * self.seconds * count)
        return min(self.timeout or usual, self.longest_call)

    def point(self, arguments: Sequence[Floats], index: int) -> str:
        """One point of a batch, in words. Samples are on the first axis, which has length 1 for a constant."""
        values = (argument[min(index, len(argument) - 1)] for argument in arguments)
        return ", ".join(f"{name} = {_shown(value)}" for name, value in zip(self.parameters, values, strict=False))


def _shown(value: Floats) -> str:
    numbers = ", ".join(repr(float(x)).removesuffix(".0") for x in np.ravel(value)[:_SHOWN_NUMBERS])
    return f"[{numbers}{', …' * (value.size > _SHOWN_NUMBERS)}]" if value.ndim else numbers
