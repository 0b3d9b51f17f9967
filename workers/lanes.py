"""Vectors of `LANES` numbers for kernels, held in registers and worked on by single instructions.

Inside a kernel, `load(array, row)` behaves like the NumPy row of an array (rows, LANES) under + − * ^ & | << >> and
comparisons, except that a scalar takes the vector's type and nothing is promoted. Numba's own vectoriser keeps
such rows in memory and guards them against overlap, which makes spin sweeps several times slower.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from workers.compiled import compiled

LANES, TABLE = 64, 32
Lanes = Any
"""A vector inside a kernel; it has no Python counterpart."""

in_registers = partial(compiled, forceinline=True)


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _spread(context: Any, builder: Any, value: Any, given: Any, wanted: LanesType) -> Any:
    """`value` itself if it is a vector, or else that scalar in every lane."""
    if isinstance(given, LanesType):
        return value
    empty, index = context.get_value_type(wanted)(ir.Undefined), ir.IntType(32)
    first = builder.insert_element(empty, context.cast(builder, value, given, wanted.dtype), index(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(index, LANES)(None))


def _common(*kinds: Any) -> LanesType | None:
    vectors = {kind for kind in kinds if isinstance(kind, LanesType)}
    return vectors.pop() if len(vectors) == 1 else None


def _define(function: Callable[..., Any], instruction: str) -> None:
    """Give vectors a binary operator. `instruction` is LLVM's name for it on unsigned integers."""
    compares = not instruction.isidentifier()

    def result(left: Any, right: Any) -> LanesType | None:
        kind = _common(left, right)
        return LanesType(types.boolean) if kind is not None and compares else kind

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = _common(*signature.args)
        assert kind is not None
        operands = [_spread(context, builder, *pair, kind) for pair in zip(values, signature.args, strict=True)]
        real = isinstance(kind.dtype, types.Float)
        if compares:
            return (builder.fcmp_ordered if real else builder.icmp_unsigned)(instruction, *operands)
        if real:
            return getattr(builder, f"f{instruction}")(*operands, flags=["contract"])
        return getattr(builder, instruction)(*operands)

    type_callable(function)(lambda context: result)
    for sides in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(function, *sides)(lower)


_INSTRUCTIONS = {name: name for name in ("add", "sub", "mul", "xor", "and_", "or_")}
_INSTRUCTIONS |= {"lshift": "shl", "rshift": "lshr", "eq": "==", "lt": "<", "le": "<=", "gt": ">"}
for _name, _instruction in _INSTRUCTIONS.items():
    _define(getattr(operator, _name), _instruction)


def _row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array, row = signature.args[:2]
    data = context.make_array(array)(context, builder, values[0]).data
    start = builder.mul(context.cast(builder, values[1], row, types.intp), context.get_constant(types.intp, LANES))
    return builder.bitcast(builder.gep(data, [start]), context.get_value_type(LanesType(array.dtype)).as_pointer())


def _load(typing: Any, array: Any, row: Any) -> Any:
    """Row `row` of a contiguous array (..., LANES), counting through all leading axes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row(context, builder, signature, values), align=1)

    return (LanesType(array.dtype)(array, row), lower) if array.layout == "C" else None


def _store(typing: Any, array: Any, row: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _row(context, builder, signature, values), align=1)
        return context.get_dummy_value()

    return (types.none(array, row, vector), lower) if array.layout == "C" and array.dtype == vector.dtype else None


def _spread_scalar(typing: Any, value: Any) -> Any:
    """A scalar in every lane, keeping its type."""
    kind = LanesType(value)
    return kind(value), lambda context, builder, signature, values: _spread(context, builder, values[0], value, kind)


def _where(typing: Any, mask: Any, first: Any, second: Any) -> Any:
    """As in NumPy; one choice at least must be a vector."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        choices = zip(values[1:], signature.args[1:], strict=True)
        return builder.select(values[0], *(_spread(context, builder, *c, signature.return_type) for c in choices))

    kind = _common(first, second)
    return None if kind is None else (kind(mask, first, second), lower)


def _convert(typing: Any, vector: Any, dtype: Any) -> Any:
    """NumPy's `astype`, for unsigned integers under 2^31 and floats. An integer may only be narrowed."""
    source, target = vector.dtype, dtype.instance_type

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if isinstance(source, types.Integer) and isinstance(target, types.Integer):
            change = builder.trunc
        elif not isinstance(source, types.Float):
            change = builder.sitofp if source.bitwidth >= 32 else builder.uitofp
        elif not isinstance(target, types.Float):
            change = builder.fptosi
        else:
            change = builder.fpext if target.bitwidth > source.bitwidth else builder.fptrunc
        return change(values[0], context.get_value_type(signature.return_type))

    return LanesType(target)(vector, dtype), lower


def _view(typing: Any, vector: Any, dtype: Any) -> Any:
    """The same bits read as another type; if that is narrower, the first `LANES` of them."""
    target = LanesType(dtype.instance_type)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        count = LANES * target.dtype.bitwidth // vector.dtype.bitwidth
        first = builder.shuffle_vector(values[0], values[0], ir.VectorType(ir.IntType(32), count)(list(range(count))))
        return builder.bitcast(first, context.get_value_type(target))

    return target(vector, dtype), lower


def _take(typing: Any, table: Any, indices: Any) -> Any:
    """`table[indices]` in bytes, each index under `TABLE`. LLVM turns this into shuffles, but only if it is
    written in pieces as wide as the processor's."""
    index = ir.IntType(32)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        features = context.codegen().magic_tuple()[2].split(",")
        width = 64 if "+avx512vbmi" in features else 32 if "+avx2" in features else 16

        def shuffled(first: Any, second: Any, lanes: range) -> Any:
            return builder.shuffle_vector(first, second, ir.VectorType(index, len(lanes))(list(lanes)))

        def cut(vector: Any, length: int) -> list[Any]:
            return [shuffled(vector, vector, range(start, start + width)) for start in range(0, length, width)]

        def looked_up(part: Any, wanted: Any) -> Any:
            found, wanted = part, builder.and_(wanted, wanted.type(width - 1))
            for lane in map(index, range(width)):
                entry = builder.extract_element(part, builder.extract_element(wanted, lane))
                found = builder.insert_element(found, entry, lane)
            return found

        pieces, parts = [], cut(values[0], TABLE)
        for wanted in cut(values[1], LANES):
            early = builder.icmp_unsigned("<", wanted, wanted.type(width))
            found = [looked_up(part, wanted) for part in parts]
            pieces.append(builder.select(early, found[0], found[-1]))
        while len(pieces) > 1:
            pairs = zip(pieces[::2], pieces[1::2], strict=True)
            pieces = [shuffled(first, second, range(2 * first.type.count)) for first, second in pairs]
        return pieces[0]

    return table(table, indices), lower


def _packed(typing: Any, mask: Any) -> Any:
    """A comparison's outcome as one word, a bit a lane."""
    return types.uint64(mask), lambda context, builder, signature, values: builder.bitcast(values[0], ir.IntType(LANES))


def _unpacked(typing: Any, word: Any) -> Any:
    bits = ir.VectorType(ir.IntType(1), LANES)
    kind = LanesType(types.boolean)
    return kind(types.uint64), lambda context, builder, signature, values: builder.bitcast(values[0], bits)


load, store, spread, where, convert = map(intrinsic, (_load, _store, _spread_scalar, _where, _convert))
view, take, packed, unpacked = map(intrinsic, (_view, _take, _packed, _unpacked))
_SALTS = np.arange(LANES, dtype=np.uint32) * np.uint32(0x9E3779B9)


@in_registers
def _hashed(key: np.uint64) -> Lanes:
    """32 random bits a lane from the low half of a random key. The hash is one-to-one, so each lane's stream is
    as good as the keys are."""
    bits = load(_SALTS, 0) + key
    bits = (bits ^ (bits >> 16)) * 0x7FEB352D
    return (bits ^ (bits >> 15)) * 0x846CA68B


@in_registers
def uniforms(key: np.uint64) -> Lanes:
    """float32 numbers in (0, 1]."""
    return convert(_hashed(key) >> 1, np.float32) * 2.0**-31 + 2.0**-31


@in_registers
def random_bytes(key: np.uint64) -> Lanes:
    bits = _hashed(key)
    return view(bits ^ (bits >> 16), np.uint8)


@in_registers
def decay(x: Lanes) -> Lanes:
    """exp(−|x|) in float32, and never under exp(−40)."""
    x = view((view(x, np.uint32) << 1) >> 1, np.float32)
    x = where(x < 40, x, 40)
    halvings = convert(x * (1 / math.log(2)) + 0.5, np.uint32)
    rest = convert(halvings, np.float32) * math.log(2) - x
    series = 1 + rest * (1 + rest * (1 / 2 + rest * (1 / 6 + rest * (1 / 24 + rest * (1 / 120 + rest * (1 / 720))))))
    return view(view(series, np.uint32) - (halvings << 23), np.float32)
