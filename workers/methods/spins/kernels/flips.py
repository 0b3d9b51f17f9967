"""The Metropolis rule that sweeps and cluster moves share.

A change of colour that costs x = beta ΔH is taken with probability min(1, e^−x) (1 − damping e^−|x|). The last factor
is even in x, so it keeps detailed balance. Without it every free flip would be certain, and a sweep of a chain or of
a hot lattice would not be random at all.
"""

import numpy as np

from workers.compiled import random_unit
from workers.lanes import Lanes, decay, in_registers, where


@in_registers
def flip_chance(cost: Lanes, damping: float) -> Lanes:
    factor = decay(cost)
    return where(cost > 0, factor, 1) * (1 - damping * factor)


@in_registers
def mirror(colors: int, state: np.uint64) -> tuple[np.uint64, int]:
    """A point to reflect colours about. Any one reflection is a symmetric proposal, so lanes may share it."""
    if colors == 2:
        return state, 1
    state, unit = random_unit(state)
    return state, int(unit * colors)


@in_registers
def reflected(old: Lanes, point: int, colors: int) -> Lanes:
    return where(old > point, (point + colors) - old, point - old)
