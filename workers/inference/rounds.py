"""A pilot as a chain of rounds, which become chunks according to what they cost.

Cheap rounds run back to back in one chunk, so a small job pays for no round trips. A costly round is a chunk of its
own, and its independent parts go to different workers. The cost model decides, so the bits depend on no machine.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from workers.core import cost
from workers.core.phase import ModelT, Phase, SharedPilot

CHUNK = 4 * cost.FULL_CHUNK
"""The work that a pilot's chunk aims for."""


class Round(SharedPilot[ModelT, Any]):
    """One step of a pilot. A subclass gives `cost` and `learn`, and with `parts` also `explore`."""

    def cost(self, model: ModelT) -> float:
        """Rough nanoseconds for all of it."""
        raise NotImplementedError

    def parts(self, model: ModelT) -> int:
        """How many independent calls of `explore` come before `learn`."""
        return 0

    def learn(self, model: ModelT, parts: Sequence[Any], rng: np.random.Generator) -> Phase[ModelT, Any]:
        raise NotImplementedError

    def length(self, model: ModelT) -> int:
        return max(self.parts(model), 1) if self.cost(model) > CHUNK else 1

    def run(self, model: ModelT, position: int, size: int, rng: np.random.Generator) -> tuple[Any, ...]:
        if self.length(model) > 1:
            return super().run(model, position, size, rng)
        phase: Phase[ModelT, Any] = self
        spent = 0.0
        while isinstance(phase, Round) and (not spent or spent + phase.cost(model) <= CHUNK):
            spent += phase.cost(model)
            phase = phase.learn(model, [phase.explore(model, part, rng) for part in range(phase.parts(model))], rng)
        return (phase,)

    def successor(self, model: ModelT, tally: tuple[Any, ...], folded: int) -> Phase[ModelT, Any] | None:
        return super().successor(model, tally, folded) if self.length(model) > 1 else tally[0]

    def cost_to_estimate(self, model: ModelT) -> float:
        """A round is taken to be about a tenth of what remains, unless a subclass knows better."""
        return 10 * self.cost(model)
