"""The check of a user's proposal that leaves out part of a variable's range."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.core.phase import Phase, SharedPilot
from workers.methods.costly.sampling import Sampling
from workers.methods.costly.subjects import Model


class SupportCheck(SharedPilot[Model, Floats]):
    """Measures the mass that the user's proposal can never reach, which no diagnostic of its draws could see."""

    start: Sampling

    def length(self, model: Model) -> int:
        return self.start.length(model)

    def evaluations_each(self, model: Model) -> int | None:
        return self.start.evaluations_each(model)

    def points(self, model: Model, position: int, size: int) -> int:
        return self.start.points(model, position, 0)

    def explore(self, model: Model, part: int, rng: np.random.Generator) -> Floats:
        subject = self.start.subject(model)
        points = subject.space.missed(rng, self.points(model, part, 0))
        if not (unreached := points.log_weight > -np.inf).any():
            return np.full(1, -np.inf)
        return np.logaddexp.reduce(subject.log_sizes(points.take(unreached)), axis=1)

    def learn(self, model: Model, parts: Sequence[Floats], rng: np.random.Generator) -> Phase[Model, Any]:
        return replace(self.start, log_missed=reduce(np.logaddexp, parts) - math.log(self.start.count))
