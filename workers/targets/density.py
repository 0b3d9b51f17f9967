"""An unnormalised density over a job's variables, seen through a chart as reference × likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from workers.arrays import Bools, Floats, Ints
from workers.language import Evaluator, Expression
from workers.language.branches import MOST_BRANCHES, log_branches
from workers.targets.charts import Chart, charts_for
from workers.targets.space import Points, Space


@dataclass(frozen=True)
class Cloud:
    points: Floats
    """Shape (dimension, n)."""
    log_reference: Floats
    log_likelihood: Floats
    """All that the target has and the reference lacks; −inf outside the target."""

    def log_target(self, power: float = 1.0) -> Floats:
        return np.where(self.log_likelihood > -np.inf, self.log_reference + power * self.log_likelihood, -np.inf)

    def take(self, chosen: Ints) -> "Cloud":
        return Cloud(self.points.take(chosen, axis=1), self.log_reference[chosen], self.log_likelihood[chosen])

    def where(self, taken: Bools, others: "Cloud") -> "Cloud":
        """These points where `taken`, and else the `others`."""
        return Cloud(
            np.where(taken, self.points, others.points),
            np.where(taken, self.log_reference, others.log_reference),
            np.where(taken, self.log_likelihood, others.log_likelihood),
        )


class Surface:
    """A density in one chart's coordinates: what samplers see."""

    def __init__(self, chart: Chart, dimension: int, likelihood: Evaluator) -> None:
        self.chart, self.dimension, self._likelihood = chart, dimension, likelihood
        self.cost = chart.cost + likelihood.cost

    def branches(self) -> list["Surface"]:
        """A surface for each component of a likelihood that is written as a mixture."""
        terms = self._likelihood.expressions
        return [
            Surface(self.chart, self.dimension, Evaluator([*terms[:i], replace(term, node=node), *terms[i + 1 :]]))
            for i, term in enumerate(terms)
            for node in log_branches(term.node)
        ][:MOST_BRANCHES]

    def draw(self, count: int, rng: np.random.Generator) -> Cloud:
        return self.evaluate(self.chart.draw(count, rng))

    def evaluate(self, points: Floats) -> Cloud:
        return self.evaluate_with_values(points)[0]

    def evaluate_with_values(self, points: Floats) -> tuple[Cloud, Points]:
        located, log_reference = self.chart.locate(points)
        log_likelihood = self._likelihood.log_sum(located.values, located.log_weight) + located.log_weight
        return Cloud(points, log_reference, log_likelihood), located


class Density:
    """The model of a job. With `posterior`, each variable's mean is estimated before the `expectations`."""

    def __init__(
        self, space: Space, log_terms: Sequence[Expression], expectations: Mapping[str, Expression], posterior: bool
    ) -> None:
        self.space, self.posterior = space, posterior
        self.likelihood = Evaluator(log_terms)
        self.surfaces = [Surface(chart, space.dimension, self.likelihood) for chart in charts_for(space)]
        self.names = (*(space.labels if posterior else ()), *expectations)
        self.constant = {name for name, expression in expectations.items() if expression.node.value is not None}
        self.flat = space.flat and all(term.node.value is not None for term in log_terms)
        """Whether the density is just a multiple of the law that the variables are drawn from."""
        self._expectations = Evaluator(list(expectations.values()))
        self.quantities_cost = self._expectations.cost + 15 * len(self.names)

    def quantities(self, values: Mapping[str, Floats], log_weights: Floats) -> Floats:
        """The rows that `names` average, (names, n)."""
        rows = [self.space.flatten(values) if self.posterior else np.empty((0, len(log_weights)))]
        if self._expectations.expressions:
            rows.append(np.stack(self._expectations(values, log_weights)))
        return np.concatenate(rows)
