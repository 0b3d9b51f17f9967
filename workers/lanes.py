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
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from workers.compiled import compiled, random_bits

LANES, TABLE = 64, 16
Lanes = Any
"""A vector inside a kernel; it has no Python counterpart."""

in_registers = partial(compiled, forceinline=True)


class LanesType(types.Type):  # type: ignore[misc]
    """Numba's type for a short vector that one instruction works on."""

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
        if compares and real:
            return builder.fcmp_ordered(instruction, *operands)
        if compares:
            return (builder.icmp_signed if kind.dtype.signed else builder.icmp_unsigned)(instruction, *operands)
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


def _window(typing: Any, array: Any, start: Any) -> Any:
    """`array[start : start + LANES]` of a contiguous vector."""
    kind = LanesType(array.dtype)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        first = builder.gep(data, [context.cast(builder, values[1], start, types.intp)])
        return builder.load(builder.bitcast(first, context.get_value_type(kind).as_pointer()), align=1)

    return (kind(array, start), lower) if array.layout == "C" else None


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
    """`table[indices]` in bytes, where the table repeats its first `TABLE` entries and each index is under that."""
    index = ir.IntType(32)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        has_avx2 = "+avx2" in context.codegen().magic_tuple()[2].split(",")
        width = 2 * TABLE if has_avx2 else TABLE

        def shuffled(first: Any, second: Any, lanes: range) -> Any:
            return builder.shuffle_vector(first, second, ir.VectorType(index, len(lanes))(list(lanes)))

        def looked_up(part: Any, wanted: Any) -> Any:
            if has_avx2:
                kind = ir.FunctionType(part.type, [part.type, part.type])
                shuffle = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx2.pshuf.b")
                return builder.call(shuffle, [part, wanted])
            # LLVM finds the processor's own shuffle in this.
            found, wanted = part, builder.and_(wanted, wanted.type(TABLE - 1))
            for lane in map(index, range(TABLE)):
                entry = builder.extract_element(part, builder.extract_element(wanted, lane))
                found = builder.insert_element(found, entry, lane)
            return found

        part, wanted = shuffled(values[0], values[0], range(width)), values[1]
        pieces = [looked_up(part, shuffled(wanted, wanted, range(i, i + width))) for i in range(0, LANES, width)]
        while len(pieces) > 1:
            pairs = zip(pieces[::2], pieces[1::2], strict=True)
            pieces = [shuffled(first, second, range(2 * first.type.count)) for first, second in pairs]
        return pieces[0]

    return table(table, indices), lower


def _pick(typing: Any, array: Any, indices: Any) -> Any:
    """`array[indices]` of a contiguous vector."""
    kind = LanesType(array.dtype)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        found = context.get_value_type(kind)(ir.Undefined)
        for lane in map(ir.IntType(32), range(LANES)):
            place = builder.zext(builder.extract_element(values[1], lane), ir.IntType(64))
            found = builder.insert_element(found, builder.load(builder.gep(data, [place])), lane)
        return found

    return (kind(array, indices), lower) if array.layout == "C" else None


def _packed(typing: Any, mask: Any) -> Any:
    """A comparison's outcome as one word, a bit a lane."""
    return types.uint64(mask), lambda context, builder, signature, values: builder.bitcast(values[0], ir.IntType(LANES))


def _unpacked(typing: Any, word: Any) -> Any:
    bits = ir.VectorType(ir.IntType(1), LANES)
    kind = LanesType(types.boolean)
    return kind(types.uint64), lambda context, builder, signature, values: builder.bitcast(values[0], bits)


load, window, store, spread, where, convert = map(intrinsic, (_load, _window, _store, _spread_scalar, _where, _convert))
view, take, pick, packed, unpacked = map(intrinsic, (_view, _take, _pick, _packed, _unpacked))

Noise = NDArray[np.uint32]
_NOISE_WORDS = 2048


@compiled
def new_noise(state: np.uint64) -> tuple[np.uint64, Noise]:
    """Random words that stand in for a generator in each lane.

    A draw is a random window of them plus one fresh number for all lanes. That number alone makes each lane's draws
    exactly uniform and independent, and the noise makes any two lanes independent of each other.
    """
    noise = np.empty(_NOISE_WORDS + LANES, np.uint32)
    for place in range(0, len(noise), 2):
        state, bits = random_bits(state)
        noise[place], noise[place + 1] = bits, bits >> np.uint64(32)
    return state, noise


@in_registers
def random_words(noise: Noise, key: np.uint64) -> Lanes:
    """From the low 43 bits of a random key."""
    return window(noise, (key >> np.uint64(32)) & np.uint64(_NOISE_WORDS - 1)) + key


@in_registers
def random_bytes(noise: Noise, key: np.uint64) -> Lanes:
    """From the low 19 bits of a random key."""
    return view(window(noise, (key >> np.uint64(8)) & np.uint64(_NOISE_WORDS - 1)), np.uint8) + key


@in_registers
def uniforms(noise: Noise, key: np.uint64) -> Lanes:
    """float32 numbers in (0, 1]."""
    return convert(random_words(noise, key) >> 1, np.float32) * 2.0**-31 + 2.0**-31


@in_registers
def decay(x: Lanes) -> Lanes:
    """exp(−|x|) in float32, and never under exp(−40)."""
    x = view(view(x, np.uint32) & 0x7FFFFFFF, np.float32)
    x = where(x < 40, x, 40)
    # Adding 2^23 rounds to a whole number, which the low bits of the sum then hold.
    rounded = x * (1 / math.log(2)) + 2.0**23
    rest = (rounded - 2.0**23) * math.log(2) - x
    series = 1 + rest * (1 + rest * (1 / 2 + rest * (1 / 6 + rest * (1 / 24 + rest * (1 / 120 + rest * (1 / 720))))))
    return view(view(series, np.uint32) - (view(rounded, np.uint32) << 23), np.float32)
