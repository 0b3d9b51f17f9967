"""An integrand as one kernel, from random bits or coordinates to the sums of its tally.

The kernel does nothing about NaN, overflow or underflow but notice them. A batch in which any shows is left to
`Integrand.evaluate`, which takes several passes and deals with them all.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from workers.arrays import Floats, Ints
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
class Reference:
    """What the sums are taken against: a unit of weight, and for each row a usual term and a usual height."""

    log_unit: float
    centres: Floats
    cuts: Floats
    """A term nearer to its centre than this is not among the extremes of the tally that it will be merged into."""

    def after(self, means: Sequence[Mean]) -> "Reference":
        """Once a tally holds these rows' extremes."""
        if means[0].extremes.shape[-1] < means[0].keep:
            return self
        least = [np.abs(w * (h - mean.mean[:, None])).min(axis=1) for mean in means for w, h in [mean.extremes]]
        centres = self.centres.copy()
        centres[0, : len(means[0].mean)] = means[0].mean
        centres[1, 1:] = means[-1].mean if len(means) > 1 else centres[1, 1:]
        return Reference(self.log_unit, centres, np.concatenate(least))


@dataclass(frozen=True)
class Summed:
    """The tally of some batches. Terms are in the reference's unit, and with a density its weight is the first row."""

    terms: list[Floats]
    """Of each batch."""
    by_group: Floats
    """The sums of the terms over the samples s with each value of s % GROUPS, (rows, GROUPS)."""
    largest: Floats
    """|term| of each batch and row."""
    sizes: Mean
    ordinary: Mean | None
    weighted: Tally | None
    reference: Reference
    """For further batches, whose tally is merged with this one."""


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

    def reference(self, inputs: Values, rng: np.random.Generator) -> Reference:
        """A unit and centres for the sums, from a few points. Centring keeps the digits of `1e9 + x`."""
        few = {name: np.asarray(x)[..., :_PROBED] for name, x in inputs.items()}
        count = next((x.shape[-1] for x in few.values()), _PROBED)
        logs, heights, *_ = self.program({**few, **self._blank()}, count, rng)[self._drawn :]
        heaviest = int(np.argmax(logs))
        terms = heights * np.exp(logs - logs[heaviest])
        centres = np.array([np.sort(terms)[:, count // 2], heights[:, heaviest]])
        return Reference(float(logs[heaviest]), centres, np.full(len(terms), -1.0))

    def tally(
        self, batches: Iterable[tuple[Values, int]], reference: Reference, rng: np.random.Generator
    ) -> Summed | None:
        """Each batch is its inputs and its count, a multiple of GROUPS. None if they need the careful evaluation."""
        given: Values = {_LOG_UNIT: reference.log_unit, _CENTRES: reference.centres}
        batch_terms, batch_totals, candidates = [], [], []
        for inputs, count in batches:
            outputs = self.program({**inputs, **given}, count, rng, brief=True)
            stored, totals = outputs[: 1 + self._density], outputs[1 + self._density :]
            chosen = self._extreme(stored, reference)
            batch_terms.append(stored[-1])
            batch_totals.append(totals)
            candidates.append([each.take(chosen, axis=1) for each in stored])
        *sums, peaks, outside = (np.array(each) for each in zip(*batch_totals, strict=True))
        by_group, largest, totals = sums[0].sum(axis=0), peaks.max(axis=2), [each.sum(axis=(0, 2)) for each in sums[1:]]
        top = largest.max(axis=0)
        usual = (top < SAFE_MAGNITUDE) & ((top > 1 / SAFE_MAGNITUDE) | (top == 0) & self._zero_allowed)
        if outside.any() or not usual.all() or not np.isfinite(totals).all():
            return None

        count, centres, (size, first, second, *weighted) = (
            sum(x.shape[1] for x in batch_terms),
            reference.centres,
            totals,
        )
        *heights, terms = (np.hstack(each) for each in zip(*candidates, strict=True))
        squares = second + centres[0] * (2 * first + count * centres[0])
        log_units, keep = np.where(top > 0, reference.log_unit, -np.inf), tail_length(len(terms))
        sizes = Mean.of_sums(count, 0.0, (size, size, squares), log_units, terms, keep=0)
        rows = slice(1 if self._density else None)
        mean = Mean.of_sums(
            count, centres[0, rows], (first[rows], first[rows], second[rows]), log_units[rows], terms[rows], keep
        )
        if not self._density:
            return Summed(batch_terms, by_group, largest, sizes, mean, None, reference.after([mean]))
        weights = terms[0], reference.log_unit, float(by_group[0].sum()), float(squares[0])
        sums, units = [each[1:] for each in weighted], np.where(top[1:] > 0, 0.0, -np.inf)
        means = Mean.of_sums(count, centres[1, 1:], sums, units, heights[0][1:], keep, weights)
        return Summed(batch_terms, by_group, largest, sizes, None, Tally(mean, means), reference.after([mean, means]))

    def _extreme(self, stored: Sequence[Floats], reference: Reference) -> Ints:
        """The points of a batch that may be among the most influential, picked while it is still in the cache."""
        *heights, terms = stored
        distances = terms - reference.centres[0][:, None]
        if self._density:
            distances[1:] = (heights[0][1:] - reference.centres[1, 1:, None]) * terms[0]
        beyond = np.abs(distances, out=distances) > reference.cuts[:, None]
        return np.flatnonzero(beyond[0] if len(beyond) == 1 else beyond.any(axis=0))

    def _blank(self) -> Values:
        return {_LOG_UNIT: 0.0, _CENTRES: np.zeros((2, len(self._zero_allowed)))}
