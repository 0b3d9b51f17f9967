"""Evaluate nodes on arrays of samples, by the back end that the spec implies."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from workers.arrays import Floats
from workers.language.backends.interpreter import Interpreter
from workers.language.backends.llvm.kernel import Kernel, TooLargeError
from workers.language.backends.stages import Stages, is_lowered
from workers.language.graph import Node, Values, Varies, in_order, inline

MOST_COMPILED_NODES = 2000
_COPY_COST = 0.7


class Program:
    """Evaluates several nodes at once. `sources` feeds input nodes from other nodes instead of the caller.

    It is compiled at its first call, unless the job asks for NumPy or it is too large. One that is `seldom` called
    is not worth compiling. A call may skip the first `optional` outputs, and still makes the same draws.

    `work` is arithmetic operations a sample, and `cost` rough nanoseconds. Neither of them, nor the choice of back
    end, depends on a clock or on the machine.
    """

    def __init__(
        self,
        outputs: Sequence[Node],
        sources: Mapping[Node, Node] | None = None,
        seldom: bool = False,
        optional: int = 0,
    ) -> None:
        self.outputs, self.sources, self.optional = tuple(outputs), dict(sources or {}), optional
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
        return self.runner(values, sample_count(values) if count is None else count, rng, self.optional * brief)

    @cached_property
    def cost(self) -> float:
        if not self.compiled:
            return self._interpreter.cost
        return self.compiled_cost + _COPY_COST * sum(
            node.size for node in (*self.inputs, *self.outputs[self.optional :])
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
                return Kernel(outputs, self.optional) if all(map(is_lowered, in_order(outputs))) else Stages(outputs)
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


def sample_count(values: Values) -> int:
    for value in values.values():
        if isinstance(value, np.ndarray) and value.ndim:
            return value.shape[-1]
    return 1
