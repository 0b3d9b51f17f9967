"""The linear systems of an implicit step."""

import math
from collections.abc import Sequence

from workers.language.backends.llvm.frame import Array, Buffer, Frame
from workers.language.backends.llvm.ir import Real, Variable
from workers.language.equations.problem import Derivative


class NewtonMatrix:
    """I − step × J, or its transpose, in LU form.

    Rows are not exchanged. A poor pivot fails the step, and a shorter step brings the matrix nearer to I.
    """

    def __init__(self, frame: Frame, derivative: Derivative, parameters: Sequence[Array], transposed: bool) -> None:
        self.frame, self.derivative, self.parameters, self.transposed = frame, derivative, parameters, transposed
        self.shape = derivative.state.shape
        self.factors = frame.buffer(self.shape * 2)

    def factor(self, time: Real, state: Array, step: Real) -> Real:
        """Gives the largest row sum of |J|, which bounds the fastest rate."""
        frame, code, factors = self.frame, self.frame.code, self.factors
        size, fastest = frame.integer(self.shape[0]), Variable(code.real(0))
        with code.range(size) as i:
            unit = Array(self.shape, lambda j: j.equals(i).where(1.0, 0.0))
            (row,) = self.derivative.write_gradients(frame, self.parameters, time, state, unit, 1)
            total = Variable(code.real(0))
            with frame.each(self.shape) as (j,):
                entry = row.at(j)
                entry = (abs(entry) < math.inf).where(entry, 0.0)  # sqrt has no slope at 0, and may yet be solved.
                factors.put((j, i) if self.transposed else (i, j), entry.fma(-step, unit.at(j)))
                total.value += abs(entry)
            fastest.value = fastest.value.at_least(total.value)
        with code.range(size) as k:
            reciprocal = 1 / factors.at(k, k)
            factors.put((k, k), reciprocal)
            with code.range(size, start=k + 1) as i, code.when(~factors.at(i, k).equals(0).all()):  # J is often sparse.
                multiple = factors.at(i, k) * reciprocal
                factors.put((i, k), multiple)
                with code.range(size, start=k + 1) as j:
                    factors.put((i, j), factors.at(k, j).fma(-multiple, factors.at(i, j)))
        return fastest.value

    def solve(self, vector: Buffer) -> None:
        """In place."""
        frame, code, factors = self.frame, self.frame.code, self.factors
        size = frame.integer(self.shape[0])
        with frame.each(self.shape) as (i,):
            rest = Variable(vector.at(i))
            with code.range(i) as j:
                rest.value = factors.at(i, j).fma(-vector.at(j), rest.value)
            vector.put((i,), rest.value)
        with frame.each(self.shape) as (from_end,):
            i = size - 1 - from_end
            rest = Variable(vector.at(i))
            with code.range(size, start=i + 1) as j:
                rest.value = factors.at(i, j).fma(-vector.at(j), rest.value)
            vector.put((i,), rest.value * factors.at(i, i))
