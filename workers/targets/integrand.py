"""The functions that an `integral` job integrates, and their weighted terms at a batch of points."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from workers.arrays import Floats
from workers.language import Evaluator, Expression, Node, in_order
from workers.language.branches import MOST_BRANCHES, log_branches
from workers.language.evaluator import refuse
from workers.language.magnitude import log_magnitude
from workers.stats.mean import exponentiate
from workers.targets.space import Points, Space

_JUMPS = {"less", "less_equal", "equal", "not_equal", "where", "floor", "ceil", "sign", "mod", "atan2", "gather"}
_SINGULAR = {"power", "log", "log10", "log1p", "tan", "gammaln"}
_STEEP = {"exp", "expm1", "cosh", "sinh", "power", "prod", "divide"}
_MOST_PROBED_ROWS = 50
_LOG_UNDERFLOW = -690.0
_NUMBERS_A_BLOCK = 262_144


@dataclass(frozen=True)
class Batch:
    points: Points
    """Their log weights hold the log density too."""
    heights: Floats
    """Each integrand, (k, n)."""
    terms: Floats
    """Weight × integrand, in multiples of exp(`log_units`). With a log density, the weight comes first."""
    log_units: Floats

    @cached_property
    def log_sizes(self) -> Floats:
        return np.log(np.abs(self.terms)) + self.log_units[:, None]


class Integrand:
    def __init__(
        self,
        space: Space,
        functions: Mapping[str, Expression],
        log_density: Expression | None,
        target: str | None = None,
    ) -> None:
        self.space, self.names, self.log_density = space, tuple(functions), log_density
        self.functions = Evaluator(list(functions.values()))
        self.density = Evaluator([log_density]) if log_density else None
        self.rows = ("z", *self.names) if log_density else self.names
        target = "z" if target == "log_z" and log_density else target
        self.target = self.rows.index(target if target in self.rows else self.names[0])
        """The row whose error the stop rule bounds."""
        self.cost = self.functions.cost + (self.density.cost if self.density else 0) + 6 * len(self.rows)
        self.block = 1 << int(np.log2(np.clip(_NUMBERS_A_BLOCK / (space.dimension + len(self.rows)), 128, 32_768)))
        """Points evaluated at once."""
        self.group = 4 * self.block
        """Points tallied at once."""

    @cached_property
    def jumps(self) -> bool:
        """Whether the terms might be discontinuous in the latent coordinates."""
        space = self.space
        nodes = in_order([*self.functions.program.outputs, *(self.density.program.outputs if self.density else ())])
        discrete = any(measure.discrete for measure in space.measures.values())
        return discrete or bool(space.proposals) or any(node.op in _JUMPS for node in nodes)

    @cached_property
    def may_have_poles(self) -> bool:
        nodes = in_order([*self.functions.program.outputs, *(self.density.program.outputs if self.density else ())])
        divisors = (node.args[1] for node in nodes if node.op == "divide")
        return any(node.op in _SINGULAR for node in nodes) or any(divisor.value is None for divisor in divisors)

    @cached_property
    def constant(self) -> list[bool]:
        """For each row, whether its terms are bound to be equal, so that an error of zero is true."""
        fixed = [expression.node.value is not None for expression in self.functions.expressions]
        if self.log_density:
            return [self.space.flat and self.log_density.node.value is not None, *fixed]
        return [self.space.flat and each for each in fixed]

    @cached_property
    def guide(self) -> Expression:
        """Roughly the log size of the targeted row, with a slope even where that is zero."""
        return self._guarded(self._log_magnitude(self.target))

    @cached_property
    def parts(self) -> list[Expression]:
        """The same for each additive part of the first few rows, the targeted one first."""
        parts: list[Node] = []
        for row in [self.target, *range(min(len(self.rows), MOST_BRANCHES))]:
            whole = self._log_magnitude(row)
            parts += [part for part in (*log_branches(whole), whole) if part not in parts]
        return [self._guarded(part) for part in parts[: 2 * MOST_BRANCHES]]

    def _log_magnitude(self, row: int) -> Node:
        if not self.log_density:
            return log_magnitude(self.functions.expressions[row].node)
        return self.log_density.node + (log_magnitude(self.functions.expressions[row - 1].node) if row else 0)

    @staticmethod
    def _guarded(guide: Node) -> Expression:
        return Expression(guide.apply("fmax", -np.inf).apply("minimum", 1e300), "", "")

    def log_sizes(self, points: Points) -> Floats:
        """log |term| for each row, however far apart they lie; −inf where undefined, and past the first few rows."""
        log_weight, everywhere = points.log_weight, np.full(len(points.log_weight), True)
        rows = [np.full(len(log_weight), -np.inf)] * len(self.names)
        for row in {*range(min(len(rows), _MOST_PROBED_ROWS)), self.target - bool(self.density)} - {-1}:
            rows[row] = self.functions.wide(self.functions.expressions[row], points.values, everywhere)[2]
        if self.density:
            log_weight = log_weight + self.density.wide(self.density.expressions[0], points.values, everywhere)[0]
            rows.insert(0, np.zeros(len(log_weight)))
        logs = np.array(rows) + log_weight
        return np.where(logs < np.inf, logs, -np.inf)

    @cached_property
    def _may_underflow(self) -> list[bool]:
        return [any(node.op in _STEEP for node in in_order([each.node])) for each in self.functions.expressions]

    def evaluate(self, points: Points, strict: bool = True, poles: bool = False) -> Batch:
        """Unless `strict`, a point at which something is undefined or infinite counts as zero.

        With `poles` an infinite one does in any case: a proposal that homes in on a pole may land on it.
        """
        values, log_weight = points.values, points.log_weight
        if self.density and strict:
            log_weight = log_weight + self.density.log_sum(values, log_weight)
        elif self.density:
            log_weight = log_weight + self.density.program(values)[0]
            log_weight = np.where(log_weight < np.inf, log_weight, -np.inf)
        rows = self.functions(values, log_weight) if strict else self.functions.program(values)
        points, heights = Points(values, log_weight), np.array(rows).reshape(len(rows), len(log_weight))
        weights, log_unit = exponentiate(log_weight)
        terms = heights * weights
        log_units = np.full(len(terms), log_unit)
        sizes = np.maximum(terms.max(axis=1), -terms.min(axis=1))
        for row in np.flatnonzero(~((sizes > 1e-100) & (sizes < 1e100))).tolist():
            terms[row], log_units[row] = self._through_logs(row, heights[row], points, strict and not poles)
        if self.density:
            heights[np.isinf(heights) & poles] = 0
            terms, log_units = np.vstack([weights, terms]), np.append(log_unit, log_units)
        return Batch(points, heights, terms, log_units)

    def _through_logs(self, row: int, heights: Floats, points: Points, strict: bool) -> tuple[Floats, Floats]:
        """Terms whose weights and heights lie too far apart to be multiplied as they are."""
        expression, counted = self.functions.expressions[row], points.log_weight > -np.inf
        signs, logs = np.sign(heights), np.log(np.abs(heights))
        top = np.max(logs + points.log_weight, where=np.isfinite(logs), initial=-np.inf)
        underflown = (logs < _LOG_UNDERFLOW) & (points.log_weight + _LOG_UNDERFLOW > top - 40)
        underflown &= self._may_underflow[row]
        if (lost := counted & (underflown | ~(logs < np.inf))).any():
            _, signs[lost], logs[lost] = self.functions.wide(expression, points.values, lost)
        if strict:
            refuse(expression, counted & (logs == np.inf), points.values, "is infinite")
        usable = counted & (logs < np.inf) & ~np.isnan(signs)
        sizes, log_unit = exponentiate(np.where(usable, logs + points.log_weight, -np.inf))
        return np.where(usable, signs, 0.0) * sizes, log_unit
