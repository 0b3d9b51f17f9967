"""Write LLVM functions with Python's operators.

A vector holds `LANES` samples on every processor; LLVM splits it over as many registers as that takes. The text is
written directly, which is several times quicker than `llvmlite.ir` and serves as the key of the kernel cache. Every
name in it is a number that is made here, so no user's text can reach LLVM.
"""

import builtins
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import ClassVar, Generic, Self, TypeVar

LANES = 8
UNROLL = "llvm.loop.unroll.full"

_ROLLED = '!0 = distinct !{!0, !{!"llvm.loop.unroll.disable"}}'
_UNROLLED = f'!1 = distinct !{{!1, !{{!"{UNROLL}"}}}}'
_MOST_UNROLLED = 1000  # instructions


class Value:
    """A register or a constant of the function that is being written."""

    type: ClassVar[str]
    __slots__ = ("code", "name")

    def __init__(self, code: "Code", name: str) -> None:
        self.code, self.name = code, name

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("this value is not known until the kernel runs")

    @classmethod
    def literal(cls, number: float) -> str:
        return str(int(number))

    def like(self, other: Self | float) -> Self:
        """`other`, with a Python number made into a constant of this type."""
        return type(self)(self.code, self.literal(other)) if isinstance(other, int | float) else other

    def _binary(self, instruction: str, other: Self | float) -> Self:
        return self.code.emit(type(self), f"{instruction} {self}, {self.like(other).name}")


V = TypeVar("V", bound=Value)


class _Truth(Value):
    __slots__ = ()

    def __and__(self, other: Self) -> Self:
        return self._binary("and", other)

    def __or__(self, other: Self) -> Self:
        return self._binary("or", other)

    def __xor__(self, other: Self) -> Self:
        return self._binary("xor", other)

    def __invert__(self) -> Self:
        return self._binary("xor", 1)

    def select(self, yes: V, no: V | float) -> V:
        return self.code.emit(type(yes), f"select {self}, {yes}, {yes.like(no)}")

    def where(self, yes: "Real | float", no: "Real | float") -> "Real":
        return self.select(self.code.real(yes), no)


class Flag(_Truth):
    """One truth value for all lanes, on which code can branch."""

    type = "i1"
    __slots__ = ()


class Mask(_Truth):
    """A truth value in each lane."""

    type = f"<{LANES} x i1>"
    __slots__ = ()

    @classmethod
    def literal(cls, number: float) -> str:
        return f"splat (i1 {int(number)})"

    def packed(self) -> "Index":
        """Bit k is lane k."""
        byte = self.code.emit(Value, f"bitcast {self} to i{LANES}")
        return self.code.emit(Index, f"zext i{LANES} {byte.name} to i64")

    def any(self) -> Flag:
        return ~self.packed().equals(0)

    def all(self) -> Flag:
        return self.packed().equals(2**LANES - 1)


class _Integer(Value):
    """Signed 64-bit arithmetic that wraps around."""

    __slots__ = ()

    def __add__(self, other: Self | int) -> Self:
        return self._binary("add", other)

    def __sub__(self, other: Self | int) -> Self:
        return self._binary("sub", other)

    def __rsub__(self, other: int) -> Self:
        return self.like(other) - self

    def __mul__(self, other: Self | int) -> Self:
        return self._binary("mul", other)

    def __and__(self, other: Self | int) -> Self:
        return self._binary("and", other)

    def __or__(self, other: Self | int) -> Self:
        return self._binary("or", other)

    def __xor__(self, other: Self | int) -> Self:
        return self._binary("xor", other)

    def __lshift__(self, other: Self | int) -> Self:
        return self._binary("shl", other)

    def __rshift__(self, other: Self | int) -> Self:
        """Fills with zeros."""
        return self._binary("lshr", other)

    __radd__ = __add__
    __rmul__ = __mul__


class Index(_Integer):
    """One integer for all lanes: a counter, a size or an offset."""

    type = "i64"
    __slots__ = ()

    def __floordiv__(self, other: Self | int) -> Self:
        return self._binary("udiv", other)

    def __mod__(self, other: Self | int) -> Self:
        return self._binary("urem", other)

    def __lt__(self, other: Self | int) -> Flag:
        return self.code.emit(Flag, f"icmp slt {self}, {self.like(other).name}")

    def equals(self, other: Self | int) -> Flag:
        return self.code.emit(Flag, f"icmp eq {self}, {self.like(other).name}")

    def minimum(self, other: Self | int) -> Self:
        return (self < other).select(self, other)

    def trailing_zeros(self) -> "Index":
        return self.code.call(Index, "llvm.cttz.i64", self, Flag(self.code, "false"))

    def spread(self) -> "Bits":
        return self.code.spread(Bits, str(self))

    def real(self) -> "Real":
        return self.code.spread(Real, "double " + self.code.emit(Value, f"sitofp {self} to double").name)


class Bits(_Integer):
    """A 64-bit integer in each lane."""

    type = f"<{LANES} x i64>"
    __slots__ = ()

    @classmethod
    def literal(cls, number: float) -> str:
        return f"splat (i64 {(int(number) + 2**63) % 2**64 - 2**63})"

    def __lt__(self, other: Self | int) -> Mask:
        return self.code.emit(Mask, f"icmp slt {self}, {self.like(other).name}")

    def equals(self, other: Self | int) -> Mask:
        return self.code.emit(Mask, f"icmp eq {self}, {self.like(other).name}")

    def as_real(self) -> "Real":
        """The float with these bits."""
        return self.code.emit(Real, f"bitcast {self} to {Real.type}")


class Real(Value):
    """A float in each lane. Arithmetic is IEEE's and is never rearranged; comparisons with NaN are false."""

    type = f"<{LANES} x double>"
    __slots__ = ()

    @classmethod
    def literal(cls, number: float) -> str:
        return f"splat (double {_hexadecimal(number)})"

    def __add__(self, other: Self | float) -> Self:
        return self._binary("fadd", other)

    def __sub__(self, other: Self | float) -> Self:
        return self._binary("fsub", other)

    def __rsub__(self, other: float) -> Self:
        return self.like(other) - self

    def __mul__(self, other: Self | float) -> Self:
        return self._binary("fmul", other)

    def __truediv__(self, other: Self | float) -> Self:
        return self._binary("fdiv", other)

    def __rtruediv__(self, other: float) -> Self:
        return self.like(other) / self

    def __neg__(self) -> "Real":
        return self.code.emit(Real, f"fneg {self}")

    def __abs__(self) -> "Real":
        return self.intrinsic("fabs")

    def __lt__(self, other: Self | float) -> Mask:
        return self._compare("olt", other)

    def __le__(self, other: Self | float) -> Mask:
        return self._compare("ole", other)

    def __gt__(self, other: Self | float) -> Mask:
        return self._compare("ogt", other)

    def __ge__(self, other: Self | float) -> Mask:
        return self._compare("oge", other)

    __radd__ = __add__
    __rmul__ = __mul__

    def equals(self, other: Self | float) -> Mask:
        return self._compare("oeq", other)

    def is_nan(self, other: Self | float = 0.0) -> Mask:
        """Whether this or `other` is NaN."""
        return self._compare("uno", other)

    def at_most(self, high: Self | float) -> "Real":
        """One instruction. A NaN here stays NaN; one in `high` is ignored."""
        return (self > high).where(high, self)

    def at_least(self, low: Self | float) -> "Real":
        return (self < low).where(low, self)

    def fma(self, factor: Self | float, term: Self | float) -> "Real":
        """self × factor + term, rounded once if `code.fuses` and otherwise twice."""
        return self.intrinsic("fma", factor, term) if self.code.fuses else self * factor + term

    def sqrt(self) -> "Real":
        return self.intrinsic("sqrt")

    def copysign(self, sign: Self | float) -> "Real":
        return self.intrinsic("copysign", sign)

    def intrinsic(self, name: str, *others: Self | float) -> "Real":
        return self.code.call(Real, f"llvm.{name}.v{LANES}f64", self, *map(self.like, others))

    def as_bits(self) -> Bits:
        return self.code.emit(Bits, f"bitcast {self} to {Bits.type}")

    def across(self, combine: Callable[["Real", "Real"], "Real"]) -> "Real":
        """All lanes combined, in every lane, and in the same order on every processor."""
        result: Real = self
        for bit in range(LANES.bit_length() - 1):
            partners = ", ".join(f"i32 {lane ^ 1 << bit}" for lane in range(LANES))
            swapped = self.code.emit(Real, f"shufflevector {result}, {Real.type} poison, <{LANES} x i32> <{partners}>")
            result = combine(result, swapped)
        return result

    def _compare(self, relation: str, other: Self | float) -> Mask:
        return self.code.emit(Mask, f"fcmp {relation} {self}, {self.like(other).name}")


class Pointer(Value):
    """An address. Offsets count words of 8 bytes."""

    type = "ptr"
    __slots__ = ()

    def __add__(self, words: Index | int) -> "Pointer":
        offset = words if isinstance(words, Index) else f"i64 {words}"
        return self.code.emit(Pointer, f"getelementptr i64, {self}, {offset}")

    def load(self, kind: builtins.type[V]) -> V:
        return self.code.emit(kind, f"load {kind.type}, {self}, align 8")

    def store(self, value: Value) -> None:
        self.code.write(f"store {value}, {self}, align 8")

    def spread(self) -> Real:
        """The one float at this address, in every lane."""
        return self.code.spread(Real, "double " + self.code.emit(Value, f"load double, {self}, align 8").name)

    def store_first(self, value: Real) -> None:
        lane = self.code.emit(Value, f"extractelement {value}, i32 0")
        self.code.write(f"store double {lane.name}, {self}, align 8")

    def gather(self, words: Bits) -> Real:
        """For each lane, the float at its own offset."""
        code, result = self.code, Real(self.code, "poison")
        for lane in range(LANES):
            address = self + code.emit(Index, f"extractelement {words}, i32 {lane}")
            number = code.emit(Value, f"load double, {address}, align 8")
            result = code.emit(Real, f"insertelement {result}, double {number.name}, i32 {lane}")
        return result


class Variable(Generic[V]):
    """A value that changes in a loop or a branch. LLVM keeps it in a register."""

    def __init__(self, initial: V) -> None:
        self._kind, self._code = type(initial), initial.code
        self._slot = initial.code.allocate(initial.type)
        self.value = initial

    @property
    def value(self) -> V:
        return self._code.emit(self._kind, f"load {self._kind.type}, {self._slot}")

    @value.setter
    def value(self, value: V) -> None:
        self._code.write(f"store {value}, {self._slot}")


class Code:
    """One function as it is being written. `fuses` says whether the processor has a fused multiply-add."""

    def __init__(self, parameters: Sequence[type[Value]], fuses: bool) -> None:
        self.fuses = fuses
        self.parameters = [kind(self, f"%p{position}") for position, kind in enumerate(parameters)]
        self.routines: dict[str, tuple[Code, Value]] = {}
        """The separately compiled functions that it calls, by symbol."""
        self._globals: dict[str, None] = {}
        self._slots: list[str] = []
        self._lines: list[str] = []

    def __len__(self) -> int:
        return len(self._lines)

    def write(self, instruction: str) -> None:
        self._lines.append(instruction)

    def emit(self, kind: type[V], instruction: str) -> V:
        name = f"%v{len(self._lines)}"
        self._lines.append(f"{name} = {instruction}")
        return kind(self, name)

    def constant(self, kind: type[V], number: float) -> V:
        return kind(self, kind.literal(number))

    def real(self, number: Real | float) -> Real:
        return number if isinstance(number, Real) else self.constant(Real, number)

    def index(self, number: Index | int) -> Index:
        return number if isinstance(number, Index) else self.constant(Index, number)

    def table(self, numbers: Sequence[float]) -> Pointer:
        name, items = f"@t{len(self._globals)}", ", ".join(f"double {_hexadecimal(number)}" for number in numbers)
        self._globals[f"{name} = private constant [{len(numbers)} x double] [{items}], align 64"] = None
        return Pointer(self, name)

    def allocate(self, type_name: str) -> Pointer:
        self._slots.append(f"%s{len(self._slots)} = alloca {type_name}")
        return Pointer(self, f"%s{len(self._slots) - 1}")

    def spread(self, kind: type[V], scalar: str) -> V:
        one = self.emit(kind, f"insertelement {kind.type} poison, {scalar}, i32 0")
        return self.emit(kind, f"shufflevector {one}, {kind.type} poison, <{LANES} x i32> zeroinitializer")

    def call(self, kind: type[V], symbol: str, *arguments: Value) -> V:
        self._globals[f"declare {kind.type} @{symbol}({', '.join(each.type for each in arguments)}) nounwind"] = None
        return self.emit(kind, f"call {kind.type} @{symbol}({', '.join(map(str, arguments))})")

    @contextmanager
    def when(self, condition: Flag, rarely: bool = False) -> Iterator[None]:
        """Values that are made inside leave through a `Variable`."""
        label = f"b{len(self._lines)}"
        weights = ', !prof !{!"branch_weights", i32 1, i32 2000}' if rarely else ""
        self.write(f"br {condition}, label %{label}, label %{label}.end{weights}\n{label}:")
        yield
        self.write(f"br label %{label}.end\n{label}.end:")

    @contextmanager
    def loop(self, copies: int = 0) -> Iterator["Loop"]:
        """Repeats its body until one of the body's `leave_if`s holds. If that is after a constant number of `copies`
        of a short body, it is unrolled."""
        first = len(self._lines)
        label = f"b{first}"
        self.write(f"br label %{label}\n{label}:")
        yield Loop(self, label)
        unrolled = 0 < copies * (len(self._lines) - first) <= _MOST_UNROLLED
        self._globals[_UNROLLED if unrolled else _ROLLED] = None
        self.write(f"br label %{label}, !llvm.loop !{int(unrolled)}\n{label}.end:")

    @contextmanager
    def range(self, stop: Index | int, start: Index | int = 0, step: int = 1, copies: int = 0) -> Iterator[Index]:
        counter = Variable(self.index(start))
        with self.loop(copies) as loop:
            position = counter.value
            loop.leave_if(~(position < stop))
            yield position
            counter.value = position + step

    def text(self, result: Value) -> str:
        """A module with the finished function, which is called `main`."""
        header = f"define {result.type} @main({', '.join(map(str, self.parameters))}) nounwind {{"
        return "\n".join([*self._globals, header, *self._slots, *self._lines, f"ret {result}", "}"])


class Loop:
    """The way out of a `Code.loop`."""

    def __init__(self, code: Code, label: str) -> None:
        self._code, self._label = code, label

    def leave_if(self, condition: Flag) -> None:
        onward = f"b{len(self._code)}"
        self._code.write(f"br {condition}, label %{self._label}.end, label %{onward}\n{onward}:")


def _hexadecimal(number: float) -> str:
    return "0x" + struct.pack(">d", number).hex()
