"""Targets that are written as formulas, and so have exact gradients and can give hints."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np

from workers.arrays import Floats
from workers.language import Node, Program, in_order
from workers.language.operations import Trait
from workers.targets.hints import Formula
from workers.targets.space import Points
from workers.targets.target import Hints, Target
from workers.targets.transforms import SpaceTransform

_RARE_OUTCOMES = np.outer([-1, 1], [2.5, 3.5, 4.5, 5.5, 7, 9, 13, 20]).ravel()
"""Latent normals at which a discrete variable is tried."""
_MOST_RARE_NUMBERS = 500_000


class FormulaTarget(Target):
    """The variables' measures × exp(the sum of the outputs of `terms`). It treats every NaN as a place to avoid."""

    transform: SpaceTransform

    def __init__(self, transform: SpaceTransform, terms: Program, formula: Formula) -> None:
        super().__init__(transform, terms.cost)
        self.terms, self.formula, self.space = terms, formula, transform.space

    def log_likelihood(self, located: Points, strict: bool) -> Floats:
        logs = sum(self.terms(located.values, len(located.log_weight)), located.log_weight)
        return np.where(logs < np.inf, logs, -np.inf)

    def exact_gradient(self, points: Floats) -> Floats:
        return self._gradient(points)

    def hinted_values(self, bases: Floats, rng: np.random.Generator) -> Hints:
        """The formula's hints, as rows of the variables' own values."""
        space = self.space

        def judge(values: Floats) -> Floats:
            named = space.unflatten(values)
            return self.log_likelihood(Points(named, np.fmax(space.log_measure(named), -np.inf)), strict=False)

        return self.formula.hints(bases, self.transform, judge, self.cost, rng)

    def hints(self, bases: Floats, rng: np.random.Generator) -> Hints:
        space, hints = self.space, self.hinted_values(bases, rng)
        points = self.transform.coordinates(space.unflatten(hints.points)) if hints.points.size else bases[:, :0]
        points = np.hstack([points, self._rare_outcomes(bases[:, 0], rng)])
        return Hints(points[:, np.isfinite(points).all(axis=0)], hints.incomplete)

    def climbed(self) -> Sequence[Node]:
        """The nodes whose sum is `value`, up to a constant."""
        return [self.transform.log_measure, *self.terms.outputs]

    def _rare_outcomes(self, base: Floats, rng: np.random.Generator) -> Floats:
        """An outcome of tiny probability and huge value has no slope that leads to it, so each is tried on purpose."""
        most = max(1, _MOST_RARE_NUMBERS // (len(base) * len(_RARE_OUTCOMES)))
        rows = rng.permutation(np.flatnonzero(self.space.discrete))[:most]
        points = np.tile(base[:, None, None], (1, len(rows), len(_RARE_OUTCOMES)))
        points[rows, np.arange(len(rows))] = _RARE_OUTCOMES
        return points.reshape(len(base), -1)

    @cached_property
    def _gradient(self) -> Callable[[Floats], Floats]:
        return self.transform.differentiate(reduce(Node.__add__, self.climbed()))


def has_trait(trait: Trait, roots: Sequence[Node]) -> bool:
    """A division by a constant can neither be infinite nor leave float64."""
    nodes = (
        node for node in in_order(roots) if node.args and not (node.op == "divide" and node.args[1].value is not None)
    )
    return any(trait in node.operation.traits for node in nodes)


def divisors_of(roots: Sequence[Node]) -> Program | None:
    """The varying arguments of quotients, powers, tangents and the like, which may make a formula infinite."""
    singular = (node for node in in_order(roots) if node.args and Trait.SINGULAR in node.operation.traits)
    steep = (node for node in singular if node.operation.traits & (Trait.STEEP | Trait.PERIODIC))
    nodes = dict.fromkeys(arg for node in steep for arg in node.args[node.op == "divide" :] if arg.value is None)
    return Program(list(nodes), seldom=True) if nodes else None
