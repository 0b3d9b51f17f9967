"""Rosenbluth growth: each step picks among the n_t free neighbours, and the weight is Π n_t."""

import math
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.compiled import compiled, kernel_seed, random_unit
from workers.phase import Phase, chunk_size
from workers.report import Report
from workers.stats.tally import Tally


@compiled
def _grow(steps: int, size: int, state: Any) -> tuple[Floats, Floats]:
    side = 2 * steps + 3
    taken = np.zeros(side * side, np.int64)
    free = np.zeros(5, np.int64)
    log_weights, extensions = np.zeros(size), np.zeros((1, size))
    for walk in range(size):
        site = side * side // 2
        for _ in range(steps):
            taken[site] = walk + 1
            count = 0
            for move in (1, -1, side, -side):
                free[count] = site + move
                count += taken[site + move] != walk + 1
            log_weights[walk] += math.log(count)
            if count == 0:
                break
            state, unit = random_unit(state)
            site = free[int(unit * count)]
        extensions[0, walk] = (site // side - side // 2) ** 2 + (site % side - side // 2) ** 2
    return log_weights, extensions


class Growth(Phase[int, Tally]):
    def size(self, model: int, position: int, room: int | None) -> int:
        return chunk_size(position, 15.0 * model + 50, room)

    def run(self, model: int, position: int, size: int, rng: np.random.Generator) -> Tally:
        return Tally.of(*_grow(model, size, kernel_seed(rng)))

    def report(self, model: int, tally: Tally) -> Report:
        return tally.report("rosenbluth", ["mean_squared_extension"], "Try a shorter walk.")
