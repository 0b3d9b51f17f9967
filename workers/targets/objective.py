"""A function to maximise, seen through a chart as a surface whose log likelihood is the function itself."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from workers.arrays import Floats
from workers.language import Evaluator, Expression, Node, Program, in_order
from workers.language.functions import subscript
from workers.stats.stop import Stop
from workers.targets.charts import CentredChart, Chart, LatentChart
from workers.targets.density import Cloud, Surface
from workers.targets.space import Points, Space

HIGHEST = 1e150
"""Tempering sees heights cut off here, so that a power times a height stays in float64."""
_MOST_LURES = 24
_NUDGE, _FAR = 1e-10, 1e30


class Terrain(Surface):
    """A search strays far from where it starts, so here a NaN is merely a place to avoid."""

    def __init__(self, chart: Chart, dimension: int, height: Expression) -> None:
        self.evaluator = Evaluator([height])
        super().__init__(chart, dimension, self.evaluator)

    def heights(self, points: Floats) -> Floats:
        return self._survey(points)[0]

    def evaluate_with_values(self, points: Floats) -> tuple[Cloud, Points]:
        heights, located, log_reference = self._survey(points)
        heights = np.where(heights > -np.inf, heights.clip(-HIGHEST, HIGHEST), -np.inf)
        return Cloud(points, log_reference, heights), located

    def _survey(self, points: Floats) -> tuple[Floats, Points, Floats]:
        located, log_reference = self.chart.locate(points)
        (heights,) = self.evaluator.program(located.values, points.shape[1])
        return np.where((located.log_weight > -np.inf) & ~np.isnan(heights), heights, -np.inf), located, log_reference


class Objective:
    """Heights are `sign` times the user's expression. `stop` says how near two results must be to agree."""

    def __init__(self, space: Space, expression: Expression, sign: int, stop: Stop) -> None:
        self.space, self.sign, self.stop = space, sign, stop
        self.height = replace(expression, node=expression.node if sign > 0 else -expression.node)
        self.chart: Chart = CentredChart(space) if CentredChart.suits(space) else LatentChart(space)
        self.terrain = Terrain(self.chart, space.dimension, self.height)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Points where a search starts. A NaN among them is a mistake in the job, and fails it."""
        points = self.chart.draw(count, rng)
        located = self.chart.locate(points)[0]
        self.terrain.evaluator(located.values, located.log_weight)
        return points

    @cached_property
    def lures(self) -> list[Terrain]:
        """Parts of the expression that peak where it may have a needle, and that slope there from far away: what
        is inside an exp, a denominator, the sides of a max or a min, and the gap in a comparison."""
        nodes: list[Node] = []
        for node in in_order([self.height.node]):
            if node.op == "exp":
                nodes.append(node.args[0])
            elif node.op == "divide":
                nodes.append(-node.args[1].apply("abs"))
            elif node.op in ("maximum", "max"):
                nodes += node.args
            elif node.op in ("minimum", "min"):
                nodes += [-arg for arg in node.args]
            elif node.op in ("less", "less_equal"):
                nodes.append((node.args[1] - node.args[0]).apply("minimum", _NUDGE))
        parts: list[Node] = []
        for node in dict.fromkeys(node for node in nodes if node.value is None and len(node.shape) < 2):
            if node.size <= _MOST_LURES:
                parts += [subscript(node, node.graph.node(i)) for i in range(node.size)] if node.shape else [node]
        return [Terrain(self.chart, self.space.dimension, replace(self.height, node=n)) for n in parts[:_MOST_LURES]]

    def values(self, point: Floats) -> dict[str, Floats]:
        return {name: x[..., 0] for name, x in self.chart.locate(point[:, None])[0].values.items()}

    def unbounded_at(self, point: Floats, height: float) -> bool:
        """Whether only the limits of float64 stopped the climb: on a pole, or far out on an endless slope."""
        if height >= 1e300:
            return True
        values, program = self.values(point), Program([self.height.node])
        for name, measure in self.space.measures.items():
            x = values[name].reshape(-1, 1)
            if measure.discrete:
                continue
            nudges = np.diagflat(
                np.where(np.abs(x) > _FAR, np.abs(x) * (1 - _NUDGE), _NUDGE * np.maximum(np.abs(x), 1))
            )
            sides = []
            for nudged in (x + nudges, x - nudges):
                trial = {other: np.repeat(value[..., None], len(x), axis=-1) for other, value in values.items()}
                trial[name] = nudged.reshape(*measure.shape, len(x))
                changes = np.abs(program(trial, len(x))[0] - height)
                sides.append(
                    np.where(np.isfinite(changes) & (self.space.log_measure(trial) > -np.inf), changes, np.nan)
                )
            changes = np.where(np.abs(x[:, 0]) > _FAR, np.fmax(*sides), np.fmin(*sides))
            if (changes > 0.01 * (1 + abs(height))).any():
                return True
        return False
