"""An integrand as one kernel, from random bits or coordinates to the sums of its tally.

The kernel does nothing about NaN, overflow or underflow but notice them. A batch in which any shows is left to
`Integrand.evaluate`, which takes several passes and deals with them all.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from workers.arrays import Floats
from workers.language import Expression, Node, Program, Values, in_order
from workers.language.backends.llvm.kernel import GROUPS, Total
from workers.language.functions import exp, stack, where
from workers.language.graph import Varies
from workers.language.operations import has_nan
from workers.language.operations.arrays import part
from workers.stats.diagnostics import tail_length
from workers.stats.mean import SAFE_MAGNITUDE, Mean
from workers.stats.tally import Tally
from workers.targets.markov import any_nan
from workers.targets.space import Points, Space

LOG_FACTOR = "log factor"
"""An input that is added to the log weight, such as minus the log density of a proposal."""
_LOG_UNIT, _CENTRES = "log unit", "usual terms"
_PROBED = 256


@dataclass(frozen=True)
class Summed:
    """The tally of some batches. Terms are in multiples of exp(`log_unit`), and with a density its weight is first."""

    log_unit: float
    terms: Floats
    by_group: Floats
    """The sums of the terms over the samples s with each value of s % GROUPS, (rows, GROUPS)."""
    largest: Floats
    """Of each row's |term|."""
    sizes: Mean
    ordinary: Mean | None
    weighted: Tally | None


class FusedIntegrand:
    """`sources` give the variables and `log_weight` their weight. Where `outside` is positive they cannot be trusted.
    A row that `may_underflow` is not believed when all its terms are zero."""

    def __init__(
        self,
        space: Space,
        sources: Mapping[Node, Node],
        log_weight: Node,
        functions: Sequence[Expression],
        log_density: Expression | None,
        may_underflow: Sequence[bool],
        outside: Node | None = None,
    ) -> None:
        self._space, self._density, graph = space, bool(log_density), space.scope.graph
        self._zero_allowed = np.array([False] * self._density + [not each for each in may_underflow])
        variables = [graph.input(name, shape) for name, shape in space.shapes.items()]
        dependent = [x for x in variables if any(node in sources for node in in_order([sources[x]]))]
        with graph.unmetered():
            whole = log_weight.apply("add_logs", log_density.node) if log_density else log_weight
            if dependent:
                whole = whole.apply("add_logs", where(any_nan(dependent), math.nan, 0))
            weight = exp(whole - graph.input(_LOG_UNIT, (), Varies.BY_CALL))
            heights = stack([*[graph.node(1)] * self._density, *(each.node for each in functions)])
            if whole.value is None:
                heights = where(whole > -math.inf, heights, 0)
            terms, centres = heights * weight, graph.input(_CENTRES, (2, heights.size), Varies.BY_CALL)
            plain, weighted = terms - part(centres, 0), (heights - part(centres, 1)) * weight
            sums = [terms, terms.apply("abs"), plain, plain.apply("square")]
            sums += [weighted, weighted * weight, weighted.apply("square")] * self._density
            peaks = [terms.apply("abs"), outside or graph.node(0)]
        outputs = [*variables, log_weight, whole, heights, terms, *sums, *peaks]
        totals: list[Total] = ["sum" for _ in sums]
        self._drawn = len(variables) + 1
        optional = self._drawn + 2 - self._density  # A density's expectations need the heights for their extremes.
        self.program = Program(outputs, sources, optional=optional, totals=[*totals, "largest", "largest"])
        self.cost = self.program.cost + (4 + 4 * self._density) * heights.size
        """Rough nanoseconds a point, with the search for the largest terms."""

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        """The points that `tally` would draw with the generator in this state."""
        outputs = self.program(self._blank(), count + -count % GROUPS, rng)
        *arrays, log_weight = (each[..., :count] for each in outputs[: self._drawn])
        points = Points(dict(zip(self._space.shapes, arrays, strict=True)), log_weight)
        if any(map(has_nan, [*arrays, log_weight])):
            self._space.refuse_undefined(points, points.values)
        return points

    def reference(self, inputs: Values, rng: np.random.Generator) -> Values:
        """A unit and centres for the sums, from a few points. Centring keeps the digits of `1e9 + x`."""
        few = {name: np.asarray(x)[..., :_PROBED] for name, x in inputs.items()}
        count = next((x.shape[-1] for x in few.values()), _PROBED)
        logs, heights, *_ = self.program({**few, **self._blank()}, count, rng)[self._drawn :]
        heaviest = int(np.argmax(logs))
        terms = heights * np.exp(logs - logs[heaviest])
        centres = np.array([np.sort(terms)[:, count // 2], heights[:, heaviest]])
        return {_LOG_UNIT: float(logs[heaviest]), _CENTRES: centres}

    def tally(
        self, batches: Iterable[tuple[Values, int]], reference: Values, rng: np.random.Generator
    ) -> Summed | None:
        """Each batch is its inputs and its count, a multiple of GROUPS. None if they need the careful evaluation."""
        parts = [self.program({**inputs, **reference}, count, rng, brief=True) for inputs, count in batches]
        *sums, largest, outside = (
            reduce(np.add if place < len(parts[0]) - 2 else np.maximum, (each[place] for each in parts))
            for place in range(1 + self._density, len(parts[0]))
        )
        by_group, largest, totals = sums[0], largest.max(axis=1), [each.sum(axis=1) for each in sums[1:]]
        ordinary_size = (largest < SAFE_MAGNITUDE) & (
            (largest > 1 / SAFE_MAGNITUDE) | (largest == 0) & self._zero_allowed
        )
        if outside.any() or not ordinary_size.all() or not np.isfinite(totals).all():
            return None

        terms, log_unit = _joined(parts, int(self._density)), float(np.asarray(reference[_LOG_UNIT]))
        centres, count, (size, first, second, *weighted) = np.asarray(reference[_CENTRES]), terms.shape[1], totals
        squares = second + centres[0] * (2 * first + count * centres[0])
        log_units = np.where(largest > 0, log_unit, -np.inf)
        sizes = Mean.of_sums(terms, 0.0, size, size, squares, log_units, keep=0)
        rows = slice(1 if self._density else None)
        keep = tail_length(len(terms))
        mean = Mean.of_sums(
            terms[rows], centres[0, rows], first[rows], first[rows], second[rows], log_units[rows], keep
        )
        if not self._density:
            return Summed(log_unit, terms, by_group, largest, sizes, mean, None)
        weights = terms[0], log_unit, float(by_group[0].sum()), float(squares[0])
        units = np.where(largest[1:] > 0, 0.0, -np.inf)
        first, cross, second = (each[1:] for each in weighted)
        means = Mean.of_sums(_joined(parts, 0)[1:], centres[1, 1:], first, cross, second, units, keep, weights)
        return Summed(log_unit, terms, by_group, largest, sizes, None, Tally(mean, means))

    def _blank(self) -> Values:
        return {_LOG_UNIT: 0.0, _CENTRES: np.zeros((2, len(self._zero_allowed)))}


def _joined(parts: Sequence[Sequence[Floats]], place: int) -> Floats:
    return parts[0][place] if len(parts) == 1 else np.hstack([each[place] for each in parts])
