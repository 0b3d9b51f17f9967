"""Evaluate nodes on arrays of samples, by the back end that the spec implies."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property

import numpy as np

from workers.arrays import Floats
from workers.language.backends.interpreter import Interpreter
from workers.language.backends.llvm.kernel import GROUPS, Kernel, TooLargeError, Total
from workers.language.backends.stages import Stages, is_lowered
from workers.language.graph import Graph, Node, Values, Varies, in_order, inline
from workers.limits import Limits

MOST_COMPILED_NODES = 2000
_COPY_COST = 0.7
_COMMON_FUNCTIONS = "exp expm1 log log1p sin cos tanh expit softplus erf ndtr ndtri log_ndtr gammaln"


class Program:
    """Evaluates several nodes at once. `sources` feeds input nodes from other nodes instead of the caller.

    It is compiled at its first call, unless the job asks for NumPy or it is too large. One that is `seldom` called
    is not worth compiling. A call may skip the first `optional` outputs, and still makes the same draws.

    The last outputs may be combined over the samples as they are made, each by its entry in `totals`: their sum, or
    the largest of 0 and them, NaN aside. The count must then be a multiple of GROUPS, and such an output has a column
    for each group, where sample s is in group s % GROUPS.

    `work` is arithmetic operations a sample, and `cost` rough nanoseconds. Neither of them, nor the choice of back
    end, depends on a clock or on the machine.
    """

    def __init__(
        self,
        outputs: Sequence[Node],
        sources: Mapping[Node, Node] | None = None,
        seldom: bool = False,
        optional: int = 0,
        totals: Sequence[Total] = (),
    ) -> None:
        self.outputs, self.sources, self.optional = tuple(outputs), dict(sources or {}), optional
        self.totals = tuple(totals)
        self.nodes = in_order(outputs, self.sources)
        self.inputs = [node for node in self.nodes if node.op == "input" and node not in self.sources]
        self._steps = [node for node in self.nodes if node.varies == Varies.BY_SAMPLE and node.work]
        self.work = sum(node.work for node in self._steps)
        wanted = not seldom and all(node.graph.backend == "compiled" for node in outputs)
        self.compiled = wanted and bool(self._steps) and len(self.nodes) <= MOST_COMPILED_NODES

    def __call__(
        self, values: Values, count: int | None = None, rng: np.random.Generator | None = None, brief: bool = False
    ) -> list[Floats]:
        """A new array of shape (*node.shape, count) for each output, but the optional ones if `brief`. NaN is passed
        through."""
        count = sample_count(values) if count is None else count
        if self.totals and (count % GROUPS or not count):
            raise ValueError(f"totals need a multiple of {GROUPS} samples")
        results = self.runner(values, count, rng, self.optional * brief)
        if not isinstance(self.runner, Kernel):
            for place, total in enumerate(self.totals, len(results) - len(self.totals)):
                grouped = results[place].reshape(*results[place].shape[:-1], -1, GROUPS)
                results[place] = (np.add if total == "sum" else np.fmax).reduce(grouped, axis=-2, initial=0)
        return results

    @cached_property
    def cost(self) -> float:
        if not self.compiled:
            return self._interpreter.cost
        return self.compiled_cost + _COPY_COST * sum(
            node.size for node in (*self.inputs, *self.outputs[self.optional : len(self.outputs) - len(self.totals)])
        )

    @property
    def compiled_cost(self) -> float:
        """Of its operations alone, were they compiled."""
        return sum(map(_compiled_cost, self._steps))

    @cached_property
    def runner(self) -> Kernel | Stages | Interpreter:
        if self.compiled:
            outputs = inline(self.outputs, self.sources)
            with suppress(TooLargeError):
                return (
                    Kernel(outputs, self.optional, self.totals)
                    if all(map(is_lowered, in_order(outputs)))
                    else Stages(outputs)
                )
        return self._interpreter

    @cached_property
    def _interpreter(self) -> Interpreter:
        return Interpreter(inline(self.outputs, self.sources))


def _compiled_cost(node: Node) -> float:
    """Rough nanoseconds a sample for one operation in a compiled program."""
    operation = node.operation
    if inner := [each for each in in_order(operation.inner(node)) if each.work]:
        return node.work * sum(map(_compiled_cost, inner)) / sum(each.work for each in inner)
    return node.work * (operation.lowering.cost if operation.lowering else 1.5 * operation.cost + 3 * _COPY_COST)


@cache
def compile_common_functions() -> None:
    """Each function's machine code is made at its first use in a process. This spares a job that wait."""
    x = Graph(Limits()).input("x", ())
    outputs = [x.apply(name) for name in _COMMON_FUNCTIONS.split()]
    Kernel([*outputs, x.apply("power", x), x.graph.make("draw_normal", (), (), ("",))])


def sample_count(values: Values) -> int:
    for value in values.values():
        if isinstance(value, np.ndarray) and value.ndim:
            return value.shape[-1]
    return 1
