"""Evaluate users' expressions under the rule for bad values."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from workers.arrays import Bools, Floats
from workers.errors import SamplingError, SpecError
from workers.language.failures import excused
from workers.language.graph import ExpressionError, Node, Values, in_order
from workers.language.operations import has_nan
from workers.language.passes.wide import widen
from workers.language.program import Program
from workers.language.scope import Expression, check_nulls
from workers.language.syntax import shorten

_SHOWN = 12
_MOST_WIDENED = 2000


class Evaluator:
    """Several expressions as one program. A NaN counts as 0 where the weight is zero; any other fails the job,
    unless it is there because the solver of a differential equation gave up. That point gets weight zero."""

    def __init__(self, expressions: Sequence[Expression]) -> None:
        self.expressions = tuple(expressions)
        self.program = Program([expression.node for expression in expressions])
        self.cost = self.program.cost
        self._wide: dict[Expression, Program] = {}
        self._roots = [expression.node for expression in expressions]
        for expression in expressions:
            check_nulls([expression.node], expression.pointer)
        if expressions:
            check_work(self.program, max(expressions, key=lambda expression: len(expression.text)).pointer)

    def __call__(self, values: Values, log_weight: Floats | None = None, count: int | None = None) -> list[Floats]:
        """Each expression's values, shaped (*shape, count). Infinities are left for the caller to judge."""
        results = self.program(values, count if log_weight is None else len(log_weight))
        if not any(map(has_nan, results)):
            return results
        dropped = np.full(results[0].shape[-1], False) if log_weight is None else log_weight == -np.inf
        undefined = np.any([_by_sample(np.isnan(result)) for result in results], axis=0)
        failed = excused(self._roots, undefined & ~dropped, values)
        if log_weight is not None and failed.any():
            log_weight[failed] = -np.inf
        for expression, result in zip(self.expressions, results, strict=True):
            result[np.isnan(result) & (dropped | failed)] = 0
            self._retry(expression, result, np.isnan(result), values)
            refuse(expression, np.isnan(result), values)
        return results

    def log_sum(self, values: Values, log_weight: Floats | None = None, count: int | None = None) -> Floats:
        """The sum of expressions that are log densities, without `log_weight`: finite or −inf, shaped (count,).

        A −inf in any term or in `log_weight` excuses the others. Otherwise +inf fails the job, as NaN does.
        """
        count = count if log_weight is None else len(log_weight)
        terms = self.program(values, count) or [np.zeros(count or 1)]
        with np.errstate(invalid="ignore", over="ignore"):
            total = sum(terms[1:], terms[0])
        if total.size and not total.max() < np.inf:
            counted = np.full(total.shape, True) if log_weight is None else log_weight > -np.inf
            counted &= ~excused(self._roots, counted & np.isnan(total), values)
            for expression, term in zip(self.expressions, terms, strict=True):
                self._retry(expression, term, ~(term < np.inf) & counted, values)
            counted &= ~np.any([term == -np.inf for term in terms], axis=0)
            for expression, term in zip(self.expressions, terms, strict=True):
                refuse(expression, np.isnan(term) & counted, values)
                refuse(expression, (term == np.inf) & counted, values, "is +inf")
            with np.errstate(invalid="ignore", over="ignore"):
                total = np.sum(terms, axis=0)
            total = np.where(total < np.inf, total, np.where(counted, np.finfo(float).max, -np.inf))
        return total

    def wide(self, expression: Expression, values: Values, chosen: Bools) -> list[Floats]:
        """The value, sign and log size at the `chosen` samples, even where a step on the way leaves float64."""
        if expression not in self._wide:
            self._wide[expression] = _wide_program(expression.node)
        subset = {name: x[..., chosen] if isinstance(x, np.ndarray) and x.ndim else x for name, x in values.items()}
        return self._wide[expression](subset, int(chosen.sum()))

    def _retry(self, expression: Expression, result: Floats, bad: Bools, values: Values) -> None:
        if bad.any():
            chosen = _by_sample(bad)
            retried = self.wide(expression, values, chosen)[0]
            result[..., chosen] = np.where(bad[..., chosen], retried, result[..., chosen])


def _wide_program(node: Node) -> Program:
    with suppress(ExpressionError):  # near the limits on work, it may not fit
        if len(in_order([node])) <= _MOST_WIDENED:
            return Program(widen([node])[0], seldom=True)
    return Program([node, node.apply("sign"), node.apply("abs").apply("log")], seldom=True)


def _by_sample(bad: Bools) -> Bools:
    return np.logical_or.reduce(bad.reshape(-1, bad.shape[-1]))


def check_work(program: Program, pointer: str) -> None:
    if program.outputs and program.work > (limit := program.outputs[0].graph.limits.max_sample_work):
        raise SpecError(pointer, f"one sample takes {program.work:,} operations; the limit is {limit:,}")


def refuse(expression: Expression, bad: Bools, values: Values, fault: str = "is not a number") -> None:
    """If `bad` (*shape, count) holds anywhere, fail the job with the expression and the first such point."""
    if not bad.any():
        return
    sample = int(np.argmax(_by_sample(bad)))
    nodes = in_order([expression.node])
    point = describe_point(values, sorted({node.settings[0] for node in nodes if node.op == "input"}), sample)
    message = f"{expression.pointer}: {shorten(expression.text, 200)} {fault}{f' at {point}' if point else ''}."
    if any(node.value is not None and node.shape and np.isnan(node.value).any() for node in nodes):
        message += " It uses data that holds a null."
    elif any(node.op == "gather" for node in nodes):
        message += " An index may be out of range."
    raise SamplingError(message)


def describe_point(values: Values, names: Iterable[str], sample: int) -> str:
    parts = []
    for name in list(names)[:_SHOWN]:
        value = np.asarray(values[name])
        value = value[..., sample] if value.ndim else value
        numbers = ", ".join(repr(float(x)).removesuffix(".0") for x in value.flat[:_SHOWN])
        parts.append(f"{name} = " + (f"[{numbers}{', …' * (value.size > _SHOWN)}]" if value.ndim else numbers))
    return ", ".join(parts)
