"""The instruction sets that this machine can run, and a way to call vector code on arrays."""

import ctypes

import llvmlite.binding as llvm
import numpy as np

from workers.language.backends.llvm.ir import LANES, Code, Index, Pointer, Real
from workers.language.backends.llvm.jit import Processor, compiler_for, host


def processors():
    triple, features = llvm.get_process_triple(), llvm.get_host_cpu_features()
    if not triple.startswith("x86_64"):
        return {"host": host()}
    levels = {"sse2": "x86-64", "avx2": "x86-64-v3", "avx512vl": "x86-64-v4"}
    return {flag: Processor(triple, name, "", flag != "sse2") for flag, name in levels.items() if features.get(flag)}


def vectorised(write, arity, processor=None):
    """`write`, a function of `Real`s, as a function of arrays."""
    processor = processor or host()
    code = Code([Pointer, Index], processor.fuses)
    rows, count = code.parameters
    with code.range(count, step=LANES) as at:
        result = write(*[(rows + (count * row + at)).load(Real) for row in range(arity)])
        (rows + at).store(result)
    machine_code = compiler_for(processor).compile(code, count)
    function = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(machine_code.address)

    def run(*arrays, keep=machine_code):
        size = len(arrays[0])
        padded = np.pad(np.array(arrays, dtype=float), [(0, 0), (0, -size % LANES)], mode="edge")
        function(padded.ctypes.data, padded.shape[1])
        return padded[0, :size]

    return run
