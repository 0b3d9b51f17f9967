"""Coordinates on all of R^d for a job's variables, each with a proper reference density to start a search from.

No one choice suits every model. Latent normals make the prior round, which unwinds a hierarchy that the data
barely inform. Centred coordinates keep the likelihood's own geometry, which is better where the data decide.
Both bend a box of uniform priors, and tempering can lose whole modes along a thin ridge that is bent.
"""

import math
from functools import reduce
from typing import Protocol

import numpy as np

from workers.arrays import FARTHEST_NORMAL, Floats, Ints
from workers.inference.mixture import log_standard_normal
from workers.language import Node, Program
from workers.language.distributions import Distribution, Interval, MultivariateNormal, Univariate
from workers.language.functions import exp, fold, log, where
from workers.targets.space import Points, Space

FARTHEST_LOG = 300.0
"""Beyond this, a square leaves float64."""
_WALL = math.sqrt(3)
OWN_SHARE = 0.1
"""Of a reference whose proposal leaves out part of the range."""


class Chart(Protocol):
    cost: float

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Points, (dimension, count), from the reference."""

    def locate(self, points: Floats) -> tuple[Points, Floats]:
        """The variables with the log of measure / reference, and the log reference density."""

    def strained(self, points: Floats) -> bool:
        """Whether these points press on the edge of what the chart can reach."""


class LatentChart:
    def __init__(self, space: Space) -> None:
        self.space = space
        self.cost = space.program("normal").cost + 3 * space.dimension
        drawn = [space.proposals.get(name, measure) for name, measure in sorted(space.measures.items())]
        self._limited = _rows([not _is_normal(measure) for measure in drawn], space)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal((self.space.dimension, count))

    def locate(self, points: Floats) -> tuple[Points, Floats]:
        log_reference = log_standard_normal(points)
        if log_reference.min() > -(FARTHEST_NORMAL**2) / 2:
            return self.space.from_normal(points), log_reference
        reached = (np.abs(points[self._limited]) < FARTHEST_NORMAL).all(axis=0) & np.isfinite(log_reference)
        located = self.space.from_normal(np.where(reached, points, 0.0))
        return Points(located.values, np.where(reached, located.log_weight, -np.inf)), log_reference

    def strained(self, points: Floats) -> bool:
        return bool((np.abs(points[self._limited]) > FARTHEST_NORMAL - 1).any())


class CentredChart:
    """Each variable itself, or the log or logit of its place in its range. If `straight`, a uniform variable is only
    rescaled, so that a ridge across a box stays straight."""

    def __init__(self, space: Space, straight: bool = False) -> None:
        self.space = space
        graph = space.scope.graph
        located: dict[Node, Node] = {}
        drawn: dict[Node, Node] = {}
        coordinates, log_measures, log_references = [], [], []
        for name, measure in sorted(space.measures.items()):
            x, u = graph.input(name, measure.shape), graph.input(f"centred {name}", measure.shape)
            axis = _Straight(measure) if straight and _is_uniform(measure) else _Axis(measure)
            located[x], log_slope = axis.value(u), fold("sum", graph.broadcast(axis.log_slope(u), u.shape))
            log_measures.append(fold("sum", measure.logpdf(x)) + log_slope)
            drawn[x], log_reference = measure.draw(name), log_measures[-1]
            if isinstance(measure, Interval):
                stand_in = axis.stand_in()
                drawn[x] = axis.value(stand_in.draw(f"centred {name}")) if stand_in else drawn[x]
                log_width = fold("sum", measure.log_jacobian(None))
                log_reference = fold("sum", stand_in.logpdf(u)) if stand_in else log_reference - log_width
            if proposal := space.proposals.get(name):
                proposed, log_proposal = proposal.draw(f"proposed {name}"), fold("sum", proposal.logpdf(x)) + log_slope
                if isinstance(proposal, Interval):
                    log_proposal -= fold("sum", proposal.log_jacobian(None))
                if name in space.uncovered:
                    coin = Univariate("bernoulli", graph.node(OWN_SHARE)).draw(f"own {name}")
                    proposed = where(coin, drawn[x], proposed)
                    own = log_reference + math.log(OWN_SHARE)
                    log_proposal = (log_proposal + math.log1p(-OWN_SHARE)).apply("logaddexp", own)
                drawn[x], log_reference = proposed, log_proposal
            coordinates.append(axis.coordinate(x))
            log_references.append(log_reference)
        totals = [reduce(lambda a, b: a.apply("add_logs", b), terms) for terms in (log_measures, log_references)]
        self._locate, self._draw = Program([*located, *totals], located), Program(coordinates, drawn)
        self._ends = np.cumsum([math.prod(shape) for shape in space.shapes.values()])[:-1]
        self._logarithmic = _rows([not _Axis(m).is_line for _, m in sorted(space.measures.items())], space)
        self._walled = _rows([straight and _is_uniform(m) for _, m in sorted(space.measures.items())], space)
        self.cost = self._locate.cost

    @staticmethod
    def suits(space: Space) -> bool:
        def regular(measure: Distribution) -> bool:
            if isinstance(measure, Interval):
                return all(end.always(0) or end.always(1) for end in (measure.open_below, measure.open_above))
            return not measure.discrete

        proper = all(p.bounded for p in space.proposals.values() if isinstance(p, Interval))
        return proper and all(map(regular, space.measures.values()))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return np.concatenate([part.reshape(-1, count) for part in self._draw({}, count, rng)])

    def locate(self, points: Floats) -> tuple[Points, Floats]:
        shapes, count = self.space.shapes, points.shape[1]
        parts = zip(shapes.items(), np.split(points, self._ends), strict=True)
        inputs = {f"centred {name}": part.reshape(*shape, count) for (name, shape), part in parts}
        *arrays, log_measure, log_reference = self._locate(inputs, count)
        # A coordinate that overflows, or a proposal's draw outside the range, is a point of no weight.
        log_weight = log_measure - log_reference
        log_weight[~np.isfinite(log_weight)] = -np.inf
        return Points(dict(zip(shapes, arrays, strict=True)), log_weight), log_reference

    def strained(self, points: Floats) -> bool:
        # Mass that piles up against a wall may be a pole, which only a log scale resolves.
        walled = points[self._walled]
        if walled.size and (_WALL - np.abs(walled) < 0.003 * walled.std(axis=1)[:, None]).mean(axis=1).max() > 0.012:
            return True
        return bool((np.abs(points[self._logarithmic]) > FARTHEST_LOG).any() or (np.abs(points) > 1e50).any())


class _Axis:
    """The map between the whole line and one measure's range."""

    def __init__(self, measure: Distribution) -> None:
        self.shape = measure.shape
        self.low, self.high = measure.support()
        self.has_low, self.has_high = not self.low.always(-math.inf), not self.high.always(math.inf)

    @property
    def is_line(self) -> bool:
        return not (self.has_low or self.has_high)

    def value(self, u: Node) -> Node:
        low, high = self.low, self.high
        if self.has_low and self.has_high:
            x = where(u < 0, low + (high - low) * u.apply("expit"), high - (high - low) * (-u).apply("expit"))
        elif self.has_low or self.has_high:
            x = low + exp(u) if self.has_low else high - exp(-u)
        else:
            return u
        return where((x > low) & (x < high), x, math.nan)

    def coordinate(self, x: Node) -> Node:
        if self.has_low:
            return log(x - self.low) - (log(self.high - x) if self.has_high else 0)
        return -log(self.high - x) if self.has_high else x

    def log_slope(self, u: Node) -> Node:
        if self.has_low and self.has_high:
            return log(self.high - self.low) - u.apply("abs") - exp(-u.apply("abs")).apply("log1p") * 2
        return u if self.has_low else -u if self.has_high else u.graph.node(0)

    def stand_in(self) -> Distribution | None:
        """A wide law for the coordinate of an unbounded flat range, which has no law of its own."""
        if self.has_low and self.has_high:
            return None
        degrees, scale = (2, 10) if self.is_line else (8, 4)
        law = Univariate("student_t", *map(self.low.graph.node, (degrees, 0, scale)))
        law.shape = self.shape
        return law


class _Straight(_Axis):
    """The linear map between (−√3, √3) and a bounded range. A uniform coordinate then has variance 1."""

    def value(self, u: Node) -> Node:
        return (self.low + self.high) / 2 + u * self._slope

    def coordinate(self, x: Node) -> Node:
        return (x - (self.low + self.high) / 2) / self._slope

    def log_slope(self, u: Node) -> Node:
        return log(self._slope)

    @property
    def _slope(self) -> Node:
        return (self.high - self.low) / (2 * _WALL)


def _rows(chosen: list[bool], space: Space) -> Ints:
    """The coordinates of the chosen variables."""
    return np.flatnonzero(np.repeat(chosen, [math.prod(shape) for shape in space.shapes.values()]))


def _is_normal(measure: Distribution) -> bool:
    return isinstance(measure, MultivariateNormal) or (isinstance(measure, Univariate) and measure.name == "normal")


def _is_uniform(measure: Distribution) -> bool:
    if isinstance(measure, Interval):
        return measure.bounded
    return isinstance(measure, Univariate) and measure.name == "uniform"


def charts_for(space: Space) -> list[Chart]:
    """The charts that reach all of the space, the likelier to work first."""
    if not CentredChart.suits(space):
        return [LatentChart(space)]
    if space.uncovered:
        return [CentredChart(space)]
    # A latent chart bends an infinite flat range onto a log scale, and a straight ridge with it.
    bent = any(isinstance(m, Interval) and not m.bounded for n, m in space.measures.items() if n not in space.proposals)
    charts: list[Chart] = [LatentChart(space), CentredChart(space)]
    first, last = charts[::-1] if bent else charts
    uniform = sum(math.prod(measure.shape) for measure in space.measures.values() if _is_uniform(measure))
    # In one or two dimensions, a mixture can follow any bend.
    return [first, CentredChart(space, straight=True), last] if uniform >= 3 else [first, last]
