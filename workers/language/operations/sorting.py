"""Sorting, by a network of comparisons that is the same for every lane. One NaN makes the whole result NaN."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from workers.arrays import Floats
from workers.language.backends.llvm.frame import Array, Buffer, Frame
from workers.language.backends.llvm.ir import Index, Mask, Variable
from workers.language.backends.llvm.lowering import Whole
from workers.language.operations.base import Operation, Trait, flat

if TYPE_CHECKING:
    from workers.language.graph import Node


def _passes(length: int) -> list[tuple[int, int, int]]:
    """Batcher's merge exchange (Knuth's Algorithm 5.2.2M). In a pass (p, r, d), each element i for which i & p is r
    is compared with element i + d."""
    passes, bits = [], (length - 1).bit_length()
    for level in reversed(range(bits)):
        p = 1 << level
        passes += [(p, 0, p), *((p, p, (1 << higher) - p) for higher in range(bits - 1, level, -1))]
    return passes


def comparisons(length: int) -> int:
    """Roughly how many the network makes."""
    return len(_passes(length)) * length // 2


@contextmanager
def _pairs(frame: Frame, length: int) -> Iterator[tuple[Index, Index]]:
    code, passes = frame.code, _passes(length)
    table = frame.integers(np.array(passes, np.int64).ravel())
    with code.range(frame.integer(len(passes))) as number:
        p, r, distance = (table(number * 3 + column) for column in range(3))
        with code.range(frame.integer(length) - distance) as i, code.when((i & p).equals(r)):
            yield i, i + distance


def _write_sort(frame: Frame, node: "Node", values: Array) -> Array:
    keys = frame.buffer(node.shape).assign(values)
    moved: list[Buffer] = [keys]
    if node.op == "argsort":
        moved.append(frame.buffer(node.shape).assign(Array(node.shape, Index.real)))
    undefined = Variable(frame.code.constant(Mask, 0))
    with frame.each(node.shape) as position:
        undefined.value |= keys.at(*position).is_nan()
    with _pairs(frame, node.size) as (i, j):
        swapped = keys.at(j) < keys.at(i)
        for array in moved:
            first, second = array.at(i), array.at(j)
            array.put((i,), swapped.where(second, first))
            array.put((j,), swapped.where(first, second))
    return moved[-1].assign(Array(node.shape, lambda i: undefined.value.where(math.nan, moved[-1].at(i))))


def _sort(values: Floats, out: Floats) -> None:
    out[...] = np.where(np.isnan(values).any(axis=0), np.nan, np.sort(values, axis=0))


def _argsort(values: Floats, out: Floats) -> None:
    out[...] = np.where(np.isnan(values).any(axis=0), np.nan, np.argsort(values, axis=0))


def _sort_derivative(node: "Node", gradient: "Node", _: int) -> "Node":
    order = node.graph.make("argsort", node.args, node.shape, work=node.work)
    return node.graph.make("scatter", (gradient, order), node.shape)


OPERATIONS = {
    "sort": Operation(_sort, 1, Trait.SMOOTH, _sort_derivative, Whole(_write_sort, 0.5)),
    "argsort": Operation(_argsort, 2, Trait.JUMPS, flat, Whole(_write_sort, 0.8)),
}
