"""Random numbers from the compiler's vector generator, for samplers that move their particles in NumPy."""

import math
from functools import cache

import numpy as np

from workers.arrays import Floats
from workers.language.backends.llvm.kernel import Kernel
from workers.language.graph import Graph
from workers.limits import Limits

_FEWEST = 2048
"""For fewer numbers than this, seeding the generator costs more than it saves."""


def standard_normals(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Like `rng.standard_normal(shape)`, and several times as fast."""
    count = math.prod(shape)
    if count < _FEWEST:
        return rng.standard_normal(shape)
    return _kernel()({}, count, rng)[0].reshape(shape)


@cache
def _kernel() -> Kernel:
    return Kernel([Graph(Limits()).make("draw_normal", (), (), ("",))])
