"""Numba kernels: one decorator with a safe disk cache, and the random bits that kernels share."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

from workers import compiling
from workers.kernel_cache import keep_on_disk

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


class _MarkCompiling(event.Listener):  # type: ignore[misc]
    """Numba holds its compiler's lock both to compile a kernel and to load one from the cache."""

    def on_start(self, _: Any) -> None:
        compiling.begin()

    def on_end(self, _: Any) -> None:
        compiling.end()


event.register("numba:compiler_lock", _MarkCompiling())


def compiled(function: Kernel, **options: Any) -> Kernel:
    """Compile on first use, or load what an earlier process compiled."""
    options = {"nogil": True, "error_model": "numpy", **options}
    kernel = numba.njit(**options)(function)
    if not numba.config.DISABLE_JIT:
        keep_on_disk(kernel, options)
    return kernel


def inlined(function: Kernel) -> Kernel:
    """For small helpers that take arrays, whose reference counting would otherwise cost more than they do."""
    return compiled(function, inline="always")


def lean(function: Kernel) -> Kernel:
    """A kernel that allocates nothing, and so can pass arrays around without counting references to them."""
    return compiled(function, _nrt=False, no_cfunc_wrapper=True)


def lean_inlined(function: Kernel) -> Kernel:
    """A lean kernel that becomes part of its callers. Only kernels may call it, which halves its compile time."""
    return compiled(function, _nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def inner(function: Kernel) -> Kernel:
    """The same, for one that is too large to copy into each caller."""
    return compiled(function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def kernel_seed(rng: np.random.Generator) -> np.uint64:
    return np.uint64(rng.bit_generator.random_raw())


@compiled
def random_bits(state: np.uint64) -> tuple[np.uint64, np.uint64]:
    """The next state and 64 random bits (SplitMix64; Steele, Lea and Flood 2014). The state is one word, so
    it stays in a register."""
    state += np.uint64(0x9E3779B97F4A7C15)
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, bits ^ (bits >> np.uint64(31))


@compiled
def random_unit(state: np.uint64) -> tuple[np.uint64, float]:
    """The next state and a uniform number in [0, 1)."""
    state, bits = random_bits(state)
    return state, float(np.int64(bits >> np.uint64(11))) * 2.0**-53
