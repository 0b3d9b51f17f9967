"""What a kernel can address: its arguments, its data and its scratch memory.

Sizes, offsets and numbers are read from a table at run time. So the text of a kernel holds only its structure, and
the same machine code serves other data of any length.
"""

import math
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats
from workers.language.backends.llvm.ir import LANES, Bits, Code, Index, Mask, Pointer, Real, V, Value, Variable

Shape = tuple[int, ...]
Position = tuple[Index, ...]

_TWO_TO_52 = 2.0**52
_LONGEST_BLOCK = 300
_LONGEST_UNROLLED = 8
_DATA_WORD = object.__basicsize__ // 8
"""NumPy's binary interface puts an array's data pointer straight after the object's header. Reading it there spares
each call several microseconds an array."""


class Array:
    """The elements of one value for the samples that are in the lanes. `at` writes the code that fetches one."""

    def __init__(self, shape: Shape, at: Callable[..., Real]) -> None:
        self.shape, self.at = shape, at

    @staticmethod
    def of(number: Real) -> "Array":
        return Array((), lambda: number)

    def broadcast_at(self, position: Position) -> Real:
        own = position[len(position) - len(self.shape) :]
        return self.at(*(each.like(0) if length == 1 else each for each, length in zip(own, self.shape, strict=True)))

    def row(self, frame: "Frame", number: int) -> "Array":
        place = frame.slot(number)
        return Array(self.shape[1:], lambda *position: self.at(place(), *position))

    def gather(self, rows: Bits, *rest: Index) -> Real:
        """For each lane, the element in a row of its own."""
        result = Variable(rows.code.real(0))
        with distinct(rows) as (row, lanes):
            result.value = lanes.where(self.at(row, *rest), result.value)
        return result.value


class Buffer(Array):
    """An array in scratch memory, with the lanes of each element side by side. A number goes in a register, and so
    do the elements of a short array while the frame is `unrolling`."""

    def __init__(self, frame: "Frame", shape: Shape, in_memory: bool = False) -> None:
        super().__init__(shape, lambda *position: self._address(position).load(Real))
        self.offset = frame.scratch_words
        self._frame, self._start = frame, frame.word(self.offset)
        self._registers = None
        if not in_memory and (not shape or frame.unrolls(shape)):
            self._registers = frame.code.allocate(f"[{math.prod(shape)} x {Real.type}]" if shape else Real.type)
        self._columns = frame.slot(shape[-1]) if len(shape) == 2 else None
        frame.scratch_words += LANES * math.prod(shape)

    def put(self, position: Position, value: Real) -> None:
        self._address(position).store(value)

    def fill(self, number: float) -> "Buffer":
        with self._frame.each(self.shape) as position:
            self.put(position, self._frame.code.real(number))
        return self

    def assign(self, source: Array) -> "Buffer":
        with self._frame.each(self.shape) as position:
            self.put(position, source.broadcast_at(position))
        return self

    def _address(self, position: Position) -> Pointer:
        start = self._frame.scratch + self._start() if self._registers is None else self._registers
        if not self.shape:
            return start
        if self._columns:
            return start + (position[0] * self._columns() + position[1]) * LANES
        return start + position[0] * LANES


class Data(Array):
    """An array that all samples share, read where NumPy keeps it."""

    def __init__(self, frame: "Frame", shape: Shape, start: Callable[[], Pointer], strides: Sequence[int]) -> None:
        super().__init__(shape, lambda *position: self._address(position).spread())
        self._start, self._strides = start, [frame.slot(stride) for stride in strides]

    def gather(self, rows: Bits, *rest: Index) -> Real:
        return self._address((rows.code.index(0), *rest)).gather(rows * self._strides[0]().spread())

    def _address(self, position: Position) -> Pointer:
        address = self._start()
        for each, stride in zip(position, self._strides, strict=True):
            address += each * stride()
        return address


class Frame:
    """One kernel as it is being written. It is called with its table, its scratch memory, the state of a random
    generator, and a list of the call's own arguments."""

    def __init__(self, fuses: bool) -> None:
        self.code = Code([Pointer] * 4, fuses)
        self._table, self.scratch, state, self._arguments = (
            Pointer(self.code, parameter.name) for parameter in self.code.parameters
        )
        self.generator = _unchanging(state + _DATA_WORD, Pointer)
        self.words: list[int] = []
        self.scratch_words = self._last_branch = 0
        self._unrolling = False
        self.kept: list[object] = []
        """The arrays and subroutines whose addresses are in `words`."""

    @contextmanager
    def unrolling(self) -> Iterator[None]:
        """For the body of a long loop. In it, short lengths are part of the text, so that LLVM can unroll the loops
        over them and keep their vectors in registers."""
        before, self._unrolling = self._unrolling, True
        yield
        self._unrolling = before

    def unrolls(self, shape: Shape) -> bool:
        return self._unrolling and max(shape) <= _LONGEST_UNROLLED and math.prod(shape) <= 2 * _LONGEST_UNROLLED

    def slot(self, value: int) -> Callable[[], Index]:
        """What gives a length or an offset, at any place in the code."""
        if self._unrolling and abs(value) <= _LONGEST_UNROLLED:
            return lambda: self.code.index(value)
        return self.word(value)

    def word(self, value: int) -> Callable[[], Index]:
        """Puts an integer in the table, and gives what reads it."""
        place = self._add(value)
        return lambda: _unchanging(self._table + place, Index)

    def integer(self, value: int) -> Index:
        return self.slot(value)()

    def real(self, value: float) -> Real:
        return self.constant(np.array(value, np.float64)).at()

    def argument(self, place: int) -> Index:
        """An integer that the call was given."""
        return _unchanging(self._arguments + place, Index)

    def array_argument(self, place: int) -> Pointer:
        """The first element of an array that the call was given."""
        return _unchanging(_unchanging(self._arguments + place, Pointer) + _DATA_WORD, Pointer)

    def constant(self, value: Floats) -> Array:
        if value.ndim:
            return Data(self, value.shape, self._pointer(value), [stride // 8 for stride in value.strides])
        place = self._add(struct.unpack("q", value.tobytes())[0])
        return Array((), lambda: self.code.spread(Real, str(_unchanging(self._table + place, _Double))))

    def integers(self, values: NDArray[np.int64]) -> Callable[[Index], Index]:
        start = self._pointer(np.ascontiguousarray(values))
        return lambda position: (start() + position).load(Index)

    def buffer(self, shape: Shape, in_memory: bool = False) -> Buffer:
        """`in_memory` is for one whose rows are picked as the kernel runs, or that a subroutine shares."""
        return Buffer(self, shape, in_memory)

    def limit_block(self) -> None:
        """LLVM's time grows with the square of a stretch without branches, so a long one gets a branch never taken."""
        if len(self.code) - self._last_branch > _LONGEST_BLOCK:
            with self.code.when(self.word(0)().equals(1), rarely=True):
                self.code.write(f"store volatile i64 0, {self.scratch}")
            self._last_branch = len(self.code)

    @contextmanager
    def each(self, shape: Shape) -> Iterator[Position]:
        """Loops over every position in the shape, in ascending order."""
        with ExitStack() as loops:
            code = self.code
            copies = math.prod(shape) if shape and self.unrolls(shape) else 0
            ranges = (None if n == 1 else code.range(self.integer(n), copies=copies) for n in shape)
            yield tuple(loops.enter_context(each) if each else code.index(0) for each in ranges)

    def _pointer(self, array: NDArray[Any]) -> Callable[[], Pointer]:
        self.kept.append(array)
        place = self._add(array.ctypes.data)
        return lambda: _unchanging(self._table + place, Pointer)

    def _add(self, word: int) -> int:
        self.words.append(word)
        return len(self.words) - 1


class _Double(Value):
    type = "double"


def _unchanging(address: Pointer, kind: type[V]) -> V:
    """A load that LLVM may move out of loops."""
    return address.code.emit(kind, f"load {kind.type}, {address}, align 8, !invariant.load !{{}}")


def as_rows(index: Real, length: Index) -> tuple[Bits, Mask]:
    """An index as integers, and where it is a valid one. The others are made 0."""
    shifted = index + _TWO_TO_52
    valid = (index >= 0) & (index < length.real()) & (shifted - _TWO_TO_52).equals(index)
    return valid.select(shifted.as_bits() & (2**52 - 1), 0), valid


@contextmanager
def distinct(rows: Bits) -> Iterator[tuple[Index, Mask]]:
    """Loops over the different values in the lanes, each with the lanes that hold it."""
    code = rows.code
    pending = Variable(code.index(2**LANES - 1))
    with code.loop() as loop:
        row = code.emit(Index, f"extractelement {rows}, {pending.value.trailing_zeros()}")
        lanes = rows.equals(row.spread())
        yield row, lanes
        pending.value = pending.value & (lanes.packed() ^ -1)
        loop.leave_if(pending.value.equals(0))
