"""Rosenbluth growth of short walks without contacts, many at a time. The estimator is that of `rosenbluth`.

Each step of a walk waits for the one before, so a lone walk leaves the processor idle. With `LANES` walks side by
side, one loop fetches the neighbours of them all and others, which the compiler vectorises, move and weigh them.
"""

import math
from typing import Any

import numpy as np

from workers.arrays import Floats, Ints
from workers.compiled import compiled, kernel_seed, lean_inlined, random_bits
from workers.methods.walks.kernels.grid import Grid, cell_extension
from workers.methods.walks.tally import Batch, series_lengths
from workers.targets.walks import EXTENSION, Walks

LANES = 32
MOST_CELLS = 600_000
# Each step uses up 2 or 3 of these random bits, and they are renewed before fewer than 22 are left.
_FRACTION_BITS = 28
# Rows of the lanes' words.
_SITE, _FRACTION, _FREE, _SQUARE, _SEEN = range(0, 5 * LANES, LANES)


def suits(walks: Walks) -> bool:
    return walks.is_plain and walks.sampled == [EXTENSION] and Grid(walks.lattice, walks.steps).cells <= MOST_CELLS


class Interleaved:
    """Grows batches of walks, `LANES` at a time."""

    def __init__(self, walks: Walks) -> None:
        self.grid = grid = Grid(walks.lattice, walks.steps)
        # A site is cell × LANES + lane. It is occupied if it holds the round's stamp, which saves clearing it.
        self.stamps, self.rounds = np.zeros(grid.cells * LANES, np.uint8), 0
        self.trail = np.empty((walks.steps + 1, LANES), np.int32)
        self.trail[0] = grid.origin * LANES + np.arange(LANES)
        offsets = tuple((grid.offsets[: grid.lattice.neighbours] * LANES).astype(np.int32))
        self.rules = (offsets, grid.lattice.alternates, 1 / grid.lattice.growth, grid.shape)

    def __call__(self, size: int, drawn: int, rng: np.random.Generator) -> Batch:
        steps, log_growth = self.grid.steps, math.log(self.grid.lattice.growth)
        found, sums, sites = np.empty((2, size)), np.zeros((3, steps + 1)), np.empty((drawn, steps + 1), np.int64)
        survivors = _grow(self.rules, self.stamps, self.rounds, self.trail, found, sums, sites, kernel_seed(rng))
        self.rounds += math.ceil(size / LANES)
        lengths = series_lengths(steps)
        total, weighted, alive = sums[:, lengths]
        extension = weighted / np.where(total, total, 1)
        series = np.log(total / size) + lengths * log_growth, extension[None], alive / size
        log_weights = np.log(found[0, :survivors]) + steps * log_growth
        paths = self.grid.in_space(sites[:survivors] // LANES)
        return Batch(log_weights, found[1:, :survivors], found[1, :survivors], series, paths)


@lean_inlined
def _refill(words: Ints, state: np.uint64) -> np.uint64:
    for lane in range(_FRACTION, _FRACTION + LANES // 2):
        state, bits = random_bits(state)
        words[lane], words[lane + LANES // 2] = bits >> np.uint64(33), bits & np.uint64(0x7FFFFFFF)
    return state


def _rounds(
    rules: tuple[Any, ...],
    stamps: Ints,
    rounds: int,
    trail: Ints,
    found: Floats,
    sums: Floats,
    sites: Ints,
    state: np.uint64,
) -> int:
    """Fill `found` with the weight and the extension of each survivor, and give their number."""
    offsets, alternates, decay, shape = rules
    words, weights = np.zeros(_SEEN + 8 * LANES, np.int32), np.zeros(LANES)
    size, steps, survivors = found.shape[1], len(trail) - 1, 0
    for first in range(0, size, LANES):
        stamp = np.int32(rounds % 255 + 1)
        if rounds and stamp == 1:
            for index in range(len(stamps)):
                stamps[index] = 0
        rounds += 1
        for lane in range(LANES):
            words[_SITE + lane], weights[lane] = trail[0, lane], first + lane < size
        alive = 0
        for length in range(steps):
            if length % (4 if len(offsets) <= 4 else 2) == 0:
                state = _refill(words, state)
            sign = np.int32(-1 if alternates and length % 2 else 1)
            for lane in range(LANES):
                site, row = np.int64(words[_SITE + lane]), _SEEN
                stamps[np.uint64(site)] = stamp
                for offset in offsets:
                    words[row + lane] = stamps[np.uint64(site + sign * offset)]
                    row += LANES
            for lane in range(LANES):
                free = np.int32(0)
                for direction in range(len(offsets)):
                    free = np.int32(free + (words[_SEEN + direction * LANES + lane] != stamp))
                scaled = np.int32((words[_FRACTION + lane] & (1 << _FRACTION_BITS) - 1) * free)
                words[_FRACTION + lane] = scaled
                skip, move, row = np.int32(scaled >> _FRACTION_BITS), np.int32(0), _SEEN
                for offset in offsets:
                    is_free = words[row + lane] != stamp
                    move = offset if is_free & (skip == 0) else move
                    skip, row = np.int32(skip - is_free), row + LANES
                tip = np.int32(words[_SITE + lane] + sign * move)
                words[_SITE + lane], words[_FREE + lane] = tip, free
            for lane in range(LANES):
                words[_SQUARE + lane] = np.int32(cell_extension(np.int32(words[_SITE + lane] // LANES), shape))
            # Doubles have a loop of their own, since they would halve the lanes in each vector of the loops above.
            total, weighted, alive = 0.0, 0.0, 0
            for lane in range(LANES):
                weight = weights[lane] * (words[_FREE + lane] * decay)
                weights[lane] = weight
                total += weight
                weighted += weight * words[_SQUARE + lane]
                alive += weight > 0
            for lane in range(LANES if survivors < len(sites) else 0):
                trail[length + 1, lane] = words[_SITE + lane]
            sums[0, length + 1] += total
            sums[1, length + 1] += weighted
            sums[2, length + 1] += alive
            if not alive:
                break
        for lane in range(min(LANES, size - first) if alive else 0):
            found[0, survivors] = weights[lane]
            found[1, survivors] = words[_SQUARE + lane]
            if survivors < len(sites):
                for length in range(steps + 1):
                    sites[survivors, length] = trail[length, lane]
            survivors += weights[lane] > 0
    return survivors


# Sums over the lanes may be taken in any order, which lets them be vectorised.
_grow = compiled(_rounds, fastmath={"reassoc"})
