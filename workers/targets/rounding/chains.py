"""The audits of processes and filters. Their draws hold no past states, so these simulate a few paths of their own.

An uncompiled step costs as much as thousands of compiled ones. So an audit follows only the first few steps, unless
these show errors that matter, or an expression has a form that loses its digits in a tail.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from workers.arrays import Floats
from workers.core import cost
from workers.core.audit import Audit, Finding
from workers.language import Expression, Node
from workers.language.passes.fragility import is_fragile
from workers.language.precision import Arithmetic, Array, Plan, Trace, floats
from workers.stats.draws import Draws
from workers.targets.markov import Chain
from workers.targets.rounding.bias import AUDIT, Sample, affordable_points, screen, shifts
from workers.targets.rounding.probe import Drawing, Inputs, Outcome, Probe, precise_cost, solutions
from workers.targets.space import Space

_FIRST_STEPS = 6
_LONG_RUN_BUDGET = 15.0  # full chunks
_CALLS_A_NODE = 25  # of NumPy, for its three evaluations
_MOST_PATHS = 128
_SCORED_A_STEP = 16


class _ChainAudit(Audit):
    def __init__(self, chain: Chain, steps: int, expressions: Sequence[Expression]) -> None:
        self.chain, self.steps, self.expressions = chain, steps, expressions

    @cached_property
    def drawings(self) -> dict[Space, Drawing]:
        return {space: Drawing(space) for space in (self.chain.first, self.chain.own, self.chain.guided)}

    def samples(self, steps: int, rng: np.random.Generator) -> Iterator[Sample]:
        raise NotImplementedError

    def longest(self, rng: np.random.Generator) -> int | None:
        """How many steps to follow; None if the first few settle it."""
        drawing = self.drawings[self.chain.guided]
        plan = Plan([*drawing.plan.roots, *(each.node for each in self.expressions)], drawing.sources)
        suspect = (
            solutions(plan)
            or solutions(self.drawings[self.chain.first].plan)
            or is_fragile(plan.steps, self.chain.scope.pieces())
        )
        start_suffices = self.steps > _FIRST_STEPS and not suspect
        if start_suffices and all(screen(s, rng).largest < AUDIT.negligible for s in self.samples(_FIRST_STEPS, rng)):
            return None
        each = _CALLS_A_NODE * cost.NUMPY_CALL * len(plan.steps) + AUDIT.fewest_points * plan.cost
        return min(self.steps, cost.affordable(each, _LONG_RUN_BUDGET, _FIRST_STEPS))

    @cached_property
    def paths(self) -> int:
        cost_a_step = self.drawings[self.chain.guided].plan.cost + Plan([each.node for each in self.expressions]).cost
        return min(max(affordable_points(cost_a_step * _FIRST_STEPS), AUDIT.enough_precise_points), _MOST_PATHS)


class ProcessAudit(_ChainAudit):
    """Follows the same paths, with the same random numbers, in each arithmetic."""

    def __init__(self, chain: Chain, steps: int, until: Expression | None, values: Mapping[str, Expression]) -> None:
        super().__init__(chain, steps, [*values.values(), *([until] if until else [])])
        self.until, self.values = until, values

    def run(self, draws: Draws | None, rng: np.random.Generator) -> list[Finding]:
        steps = self.longest(rng)
        found = [shift for sample in self.samples(steps, rng) for shift in shifts(sample, rng)] if steps else []
        names, findings = list(self.values), []
        for shift in found:
            if sizes := {names[row - 1]: size for row, size in zip(shift.rows, shift.sizes, strict=True) if row}:
                log_sizes = np.log(list(sizes.values())) + shift.log_unit
                findings.append(Finding(tuple(sizes), log_sizes, shift.culprit, shift.detail, code=shift.code))
        return findings

    def samples(self, steps: int, rng: np.random.Generator) -> Iterator[Sample]:
        probe = _Paths(self, steps, int(rng.integers(2**62)))
        numbers = np.arange(self.paths, dtype=float)
        yield Sample(probe, {"path": numbers}, np.full(self.paths, -math.log(self.paths)), chaotic=True)


class _Paths(Probe):
    """Its one input is the number of a path."""

    def __init__(self, audit: ProcessAudit, steps: int, seed: int) -> None:
        chain, drawing = audit.chain, audit.drawings[audit.chain.guided]
        values = list(audit.values.values())
        super().__init__(chain.scope, audit.expressions[len(values) :], values, sources=drawing.sources)
        self.audit, self.steps, self.seed, self._taken = audit, steps, seed, steps
        graph = chain.scope.graph
        past = {graph.input(f"prev({name})", x.shape): x for name, x in drawing.variables.items()}
        self.sources = {**self.sources, **past}

    @property
    def solutions(self) -> list[Node]:
        plans = (self.plan, *(drawing.plan for drawing in self.audit.drawings.values()))
        return [node for plan in plans for node in solutions(plan)]

    @property
    def precise_cost(self) -> float:
        drawing = self.audit.drawings[self.audit.chain.guided]
        roots = [*drawing.plan.roots, *self.plan.roots]
        return self._taken * precise_cost(Plan(roots, drawing.sources, self.examined))

    def evaluate(self, arithmetic: Arithmetic, inputs: Inputs, count: int) -> Outcome:
        audit, chain, rng = self.audit, self.audit.chain, np.random.default_rng(self.seed)
        running, lengths, traces = np.full(count, True), np.zeros(count, int), list[Trace]()
        state: dict[str, Array] = {}
        values, log_weights = np.zeros((len(audit.values), count)), np.zeros(count)
        for step in range(self.steps + 1):
            drawing = audit.drawings[chain.space(step) if step else chain.first]
            z = rng.standard_normal((drawing.space.dimension, audit.paths))[:, inputs["path"].astype(int)]
            given = (chain.inputs(state, step) if step else {"t": 0.0}) | drawing.latent(z)
            trace = arithmetic.run(drawing.plan, given)
            state |= {name: x for name, x in drawing.values(trace, count).items() if name in chain.first.shapes}
            log_weights = np.where(running, log_weights + floats(trace[drawing.log_weight]), log_weights)
            if step == self.steps or (step and audit.until):
                arithmetic.run(self.plan, given, trace)
                ending = running & (step == self.steps or not audit.until or floats(trace[audit.until.node]) != 0)
                if ending.any():
                    values = np.where(
                        ending, [np.broadcast_to(trace[x.node], count) for x in audit.values.values()], values
                    )
                    lengths[ending] = step
                    running &= ~ending
            traces.append(trace if count <= AUDIT.most_precise_points else {})
            if not running.any():
                break
        self._taken = len(traces)
        return Outcome(log_weights, np.zeros(count), values, lambda path: traces[: lengths[path] + 1])


class FilterAudit(_ChainAudit):
    """Runs a small filter, and then evaluates each of its steps again from the same particles.

    The bias of log Z is the sum over steps of the relative change in the step's total weight.
    """

    def __init__(self, chain: Chain, length: int, first: Sequence[Expression], later: Sequence[Expression]) -> None:
        super().__init__(chain, length - 1, later)
        self._first = first

    def run(self, draws: Draws | None, rng: np.random.Generator) -> list[Finding]:
        steps = self.longest(rng)
        found = [] if steps is None else [s for sample in self.samples(steps, rng) for s in shifts(sample, rng)]
        return [
            Finding(("log_z",), np.log(s.sizes) + s.log_unit, s.culprit, s.detail, "log_z", code=s.code) for s in found
        ]

    def samples(self, steps: int, rng: np.random.Generator) -> Iterator[Sample]:
        chain, count, arithmetic = self.chain, self.paths, Arithmetic()
        probes = {space: self._probe(space) for space in self.drawings}
        met: defaultdict[Space, list[tuple[dict[str, Floats], Floats]]] = defaultdict(list)
        state: dict[str, Floats] = {}
        for step in range(steps + 1):
            space = chain.space(step) if step else chain.first
            drawing, z = self.drawings[space], rng.standard_normal((space.dimension, count))
            given = {**(chain.inputs(state, step) if step else {}), **drawing.latent(z), "t": float(step)}
            trace = arithmetic.run(drawing.plan, given)
            arithmetic.run(probes[space].plan, given, trace)
            log_ratios = np.fmax(trace[drawing.log_weight] + np.zeros(count), -np.inf)
            log_weights = np.fmax(sum((trace[term.node] for term in probes[space].terms), log_ratios), -np.inf)
            log_total = float(np.logaddexp.reduce(log_weights))
            # Half of those scored are picked by weight, and half evenly, since a weight may have rounded to zero.
            chances = np.nan_to_num(np.exp(log_weights - log_total)) + 1 / count
            chances /= chances.sum()
            scored = rng.choice(count, _SCORED_A_STEP, p=chances)
            inputs = {name: np.broadcast_to(x, np.shape(x) or count)[..., scored] for name, x in given.items()}
            shares = log_ratios[scored] - np.log(_SCORED_A_STEP * chances[scored])
            met[space].append((inputs, shares - max(log_total, -1e300)))
            if not math.isfinite(log_total):
                break
            weights = np.exp(log_weights - log_weights.max())
            ancestors = rng.choice(count, count, p=weights / weights.sum())
            values = state | drawing.values(trace, count)
            state = {name: values[name][..., ancestors] for name in chain.first.shapes}
        for space, parts in met.items():
            inputs = {name: np.concatenate([part[name] for part, _ in parts], axis=-1) for name in parts[0][0]}
            yield Sample(probes[space], inputs, np.concatenate([log_weights for _, log_weights in parts]))

    def _probe(self, space: Space) -> Probe:
        terms = self._first if space is self.chain.first else self.expressions
        return Probe(space.scope, terms, sources=self.drawings[space].sources)
