"""An event, as a set in the standard normal coordinates behind a job's variables. Points are (dimension, n)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from workers.arrays import Bools, Floats
from workers.language import Evaluator, Expression, Node, Program
from workers.language.distributions import Interval
from workers.language.functions import truth
from workers.language.operations import has_nan
from workers.targets.margins import alternatives
from workers.targets.space import Space


class Event:
    """Where `condition` holds, or with `negated` where it does not. `guided` is `space` under the user's proposal."""

    def __init__(self, space: Space, guided: Space, condition: Expression, negated: bool = False) -> None:
        self.space, self.guided, self.condition, self.negated = space, guided, condition, negated
        self.dimension = space.dimension
        self.evaluator = Evaluator([condition])
        self.proper = not any(isinstance(measure, Interval) for measure in space.measures.values())
        """Whether every variable has a distribution, so that the answer is a probability."""
        self._truth = truth(condition.node).apply("not") if negated else truth(condition.node)
        self._inside = self._program([self._truth])
        self.cost = self._inside.cost

    @cached_property
    def complement(self) -> "Event":
        return Event(self.space, self.guided, self.condition, not self.negated)

    @cached_property
    def branches(self) -> list[Program]:
        """For each way in which the event can happen, the truth and then the margins."""
        return [self._program([self._truth, *way]) for way in alternatives(self.condition.node, not self.negated)]

    def inside(self, points: Floats, strict: bool | Bools = True) -> Bools:
        """A NaN fails the job where `strict`, and elsewhere lies outside."""
        return self._checked(self._run(self._inside, points)[0], points, strict)

    def margins(self, branch: int, points: Floats, strict: bool = True) -> tuple[Bools, Floats]:
        """Whether each point is in the event, and its margins (k, n), which are −inf where undefined."""
        holds, *parts = self._run(self.branches[branch], points)
        margins = np.concatenate([part.reshape(-1, len(holds)) for part in parts])
        if has_nan(margins):
            # Equal infinities, or the side of a condition that its other side overrules.
            margins = np.where(np.isnan(margins), np.where(holds == 1, 0.0, -np.inf), margins)
        return self._checked(holds, points, strict), margins

    def score(self, branch: int, scales: Floats, points: Floats) -> Floats:
        """+inf in this branch of the event, and elsewhere minus the length of the scaled margins' shortfall."""
        inside, margins = self.margins(branch, points)
        shortfalls = np.minimum(margins, 0.0) / scales[:, None]
        score = shortfalls[0] if len(scales) == 1 else -np.sqrt(np.einsum("kn,kn->n", shortfalls, shortfalls))
        return np.where(inside & (margins >= 0).all(axis=0), np.inf, score)

    def log_shares(self, points: Floats) -> Floats:
        """What points inside count for in any one branch, since overlapping branches share them."""
        if len(self.branches) == 1:
            return self.log_measure(points)
        owners = sum((self.margins(b, points, False)[1] >= 0).all(axis=0) for b in range(len(self.branches)))
        return self.log_measure(points) - np.log(np.maximum(owners, 1))

    def log_measure(self, points: Floats) -> Floats:
        """The lengths that intervals stand for."""
        return np.zeros(points.shape[1]) if self.proper else self.space.from_normal(points).log_weight

    def _program(self, outputs: Sequence[Node]) -> Program:
        return Program(outputs, self.space.program("normal").sources)

    def _run(self, program: Program, points: Floats) -> list[Floats]:
        return program({node.settings[0]: points for node in program.inputs}, points.shape[1])

    def _checked(self, holds: Floats, points: Floats, strict: bool | Bools) -> Bools:
        if strict is not False and has_nan(holds) and (undefined := np.isnan(holds) & strict).any():
            # The slower route names the expression and the point, or finds that there is a value after all.
            located = self.space.from_normal(points[:, undefined])
            holds[undefined] = (self.evaluator(located.values, located.log_weight)[0] != 0) != self.negated
        return holds == 1
