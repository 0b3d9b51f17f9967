"""The vector library beside NumPy and SciPy: nanoseconds an element, the worst error, and the time to compile.

Times are for typical arguments that fit in the cache, and are the least of many short runs. Errors are against
mpmath, over the whole range, in the units that `Reference` explains. Arguments name the functions; by default all.
"""

import ctypes
import sys
import time
import timeit
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.harness import print_table
from tests.compiler.references import REFERENCES
from tests.compiler.support import vectorised
from workers.language.backends.llvm import library
from workers.language.backends.llvm.ir import LANES, Code, Pointer, Real
from workers.language.backends.llvm.jit import Compiler, host

COUNT = 8192
POINTS_A_REGION = 2000
DRAWS = [
    ("uniform", "random", ()),
    ("normal", "standard_normal", ()),
    ("gamma", "standard_gamma", (2.5,)),
    ("gamma", "standard_gamma", (0.3,)),
    ("beta", "beta", (2, 5)),
    ("student_t", "standard_t", (4,)),
    ("poisson", "poisson", (3,)),
    ("poisson", "poisson", (25,)),
    ("poisson", "poisson", (1e4,)),
    ("binomial", "binomial", (20, 0.2)),
    ("binomial", "binomial", (1000, 0.3)),
]


def nanoseconds(run: Callable[[], object]) -> float:
    return min(timeit.repeat(run, number=1, repeat=60)) / COUNT * 1e9


def time_kernel(write: Callable[..., Real], arguments: np.ndarray) -> tuple[float, float]:
    """Nanoseconds an element of `write(state, *arguments)`, and milliseconds to compile it with all that it calls."""
    compiler, started = Compiler(host()), time.process_time()
    code = Code([Pointer, Pointer, Pointer], host().fuses)
    state, rows, out = code.parameters
    with code.range(COUNT, step=LANES) as at:
        (out + at).store(write(state, *[(rows + (at + row * COUNT)).load(Real) for row in range(len(arguments))]))
    machine_code = compiler.compile(code, code.index(0))
    compiling = time.process_time() - started
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(machine_code.address)
    arrays = library.new_state(np.random.default_rng(0)), arguments, np.empty(COUNT)
    addresses = [array.ctypes.data for array in arrays]
    return nanoseconds(lambda: function(*addresses)), 1000 * compiling


def measure_function(name: str) -> list[object]:
    reference, function = REFERENCES[name], getattr(library, name)
    typical = np.atleast_2d(reference.regions[0](np.random.default_rng(0), COUNT))
    ours, compiling = time_kernel(lambda _, *arguments: function(*arguments), typical)
    theirs = nanoseconds(lambda: reference.rival(*typical))
    arguments = reference.arguments(POINTS_A_REGION // 5 if reference.exponential else POINTS_A_REGION)
    errors = reference.judge(arguments)
    with np.errstate(all="ignore"):
        worst = [errors(run(*arguments)).max() for run in (vectorised(function, len(arguments)), reference.rival)]
    return [name, ours, theirs, *worst, compiling]


def measure_draws(names: list[str]) -> Iterator[list[object]]:
    rng = np.random.Generator(np.random.SFC64(0))
    for name, method, parameters in DRAWS:
        if name in names or not names:
            ours, compiling = time_kernel(getattr(library, name), np.outer(parameters, np.ones(COUNT)))
            theirs = nanoseconds(lambda: getattr(rng, method)(*parameters, size=COUNT))  # noqa: B023
            yield [f"{name}({', '.join(f'{value:g}' for value in parameters)})", ours, theirs, compiling]


if __name__ == "__main__":
    chosen = sys.argv[1:]
    print_table(
        ["Function", "ns", "NumPy or SciPy ns", "Worst ulp", "NumPy or SciPy ulp", "Compile ms"],
        [measure_function(name) for name in REFERENCES if name in chosen or not chosen],
    )
    print_table(["Draw", "ns", "NumPy ns", "Compile ms"], measure_draws(chosen))
