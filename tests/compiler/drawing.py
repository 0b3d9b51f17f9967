"""Run the vector library's draws into arrays."""

import ctypes

import numpy as np

from workers.language.backends.llvm import library
from workers.language.backends.llvm.ir import LANES, Code, Index, Pointer, Real
from workers.language.backends.llvm.jit import compiler_for, host


def drawing(draw, arity, processor=None):
    """A function of a seed, a count and the parameters. Each parameter is a number, or one number for each lane."""
    processor = processor or host()
    code = Code([Pointer, Pointer, Pointer, Index], processor.fuses)
    state, rows, out, count = code.parameters
    with code.range(count, step=LANES) as at:
        (out + at).store(draw(state, *[(rows + row * LANES).load(Real) for row in range(arity)]))
    machine_code = compiler_for(processor).compile(code, count)
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64)(machine_code.address)

    def run(seed, count, *parameters, keep=machine_code):
        state, out = library.new_state(np.random.default_rng(seed)), np.empty(count + -count % LANES)
        rows = np.array([np.broadcast_to(parameter, LANES) for parameter in parameters], dtype=float)
        function(state.ctypes.data, rows.ctypes.data, out.ctypes.data, len(out))
        return out[:count]

    return run
