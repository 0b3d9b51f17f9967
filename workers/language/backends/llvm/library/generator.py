"""Uniform and normal random numbers. Each lane has its own stream of Doty-Humphrey's SFC64 generator."""

import numpy as np
from numpy.typing import NDArray

from workers.language.backends.llvm.ir import LANES, Bits, Index, Pointer, Real
from workers.language.backends.llvm.jit import routine
from workers.language.backends.llvm.library.arithmetic import FRACTION_BITS, SIGN_BIT, bits_of, polynomial
from workers.language.backends.llvm.library.coefficients import QUADRANT_COS, QUADRANT_SIN
from workers.language.backends.llvm.library.logarithms import log_ordinary

STOCK = 32 * LANES
"""Normal numbers are made so many at a time: short loops overlap their steps better than one long chain does."""

# Where things stand in the state, in words.
_A, _B, _C = 0, LANES, 2 * LANES
_COUNTER = 3 * LANES
_NORMALS_LEFT = _COUNTER + 1
_NORMALS = 4 * LANES
STATE_WORDS = _NORMALS + STOCK


def new_state(rng: np.random.Generator) -> NDArray[np.uint64]:
    """A state seeded from `rng`. Every word of the seed is random, so the streams need no warming up."""
    state = np.zeros(STATE_WORDS, np.uint64)
    state[:_COUNTER] = rng.bit_generator.random_raw(_COUNTER)
    return state


def random_bits(state: Pointer) -> Bits:
    a, b, c = ((state + offset).load(Bits) for offset in (_A, _B, _C))
    counter = (state + _COUNTER).load(Index)
    word = a + b + (state + _COUNTER).spread().as_bits()
    (state + _COUNTER).store(counter + 1)
    (state + _A).store(b ^ (b >> 11))
    (state + _B).store(c + (c << 3))
    (state + _C).store(((c << 24) | (c >> 40)) + word)
    return word


def _from_one_to_two(word: Bits) -> Real:
    return ((word & FRACTION_BITS) | bits_of(1.0)).as_real()


def _unit(word: Bits) -> Real:
    """The middle of one of 2⁵² equal cells between 0 and 1, chosen by the low bits."""
    return _from_one_to_two(word) - (1 - 2.0**-53)


def uniform(state: Pointer) -> Real:
    """Strictly between 0 and 1."""
    return _unit(random_bits(state))


def normal(state: Pointer) -> Real:
    counter = state + _NORMALS_LEFT
    with state.code.when(counter.load(Index).equals(0), rarely=True):
        counter.store(_restock(state))
    left = counter.load(Index) - LANES
    counter.store(left)
    return (state + _NORMALS + left).load(Real)


@routine
def _restock(state: Pointer) -> Index:
    """Box and Muller's method. The angle is π/4 + θ within the first quadrant, and spare bits give the two signs.

    Then √2 cos and √2 sin of it are cos θ ∓ sin θ, with |θ| ≤ π/4. The radius reaches 8.57, beyond which lies a
    probability of 2⁻⁵³.
    """
    code, stock, pairs = state.code, state + _NORMALS, STOCK // 2
    with code.range(STOCK, step=LANES) as at:
        (stock + at).store(random_bits(state))
    with code.range(pairs, step=LANES) as at:
        (stock + at).store(log_ordinary(_unit((stock + at).load(Bits))))
    with code.range(pairs, step=LANES) as at:
        first, second = stock + at, stock + (at + pairs)
        radius, word = (-first.load(Real)).sqrt(), second.load(Bits)
        t = _from_one_to_two(word) - (1.5 - 2.0**-53)
        square = t * t
        cosine, sine = polynomial(square, QUADRANT_COS), t * polynomial(square, QUADRANT_SIN)
        first.store(((cosine - sine) * radius).as_bits() | (word & SIGN_BIT))
        second.store(((cosine + sine) * radius).as_bits() | ((word << 1) & SIGN_BIT))
    return code.index(STOCK)
