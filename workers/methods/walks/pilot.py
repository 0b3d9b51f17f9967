"""What `perm` and `smc` learn before they start: a guide, and for `perm` its thresholds.

Tours need thresholds before they can learn anything. For `strides` the lattice's growth is a good first guess.
Otherwise nothing is known, and small resampled populations are used, whose cost is fixed.
"""

import math
from dataclasses import replace

import numpy as np

from workers.arrays import Floats
from workers.methods.walks.guide import MEAN_VALUE, Experience, Guide
from workers.methods.walks.population import Population, largest_population, steering_beta
from workers.methods.walks.strides import Strides
from workers.methods.walks.walker import edge_numbers
from workers.targets.lattices import EXTENSION, Walks

MOST_EDGES, MOST_STRIDE_EDGES = 1500, 12_000
LEARNING_LENGTH = 300
LEARNING_ROUNDS = (0.1, 0.3, 0.6)
MOST_PILOT_NANOSECONDS = 1.5e9


def learn_strides(walks: Walks, rng: np.random.Generator) -> tuple[Guide, Floats]:
    """A guide of several steps an edge, and the log thresholds of its levels."""
    lattice = walks.lattice
    span = _span(walks, min(MOST_STRIDE_EDGES, 40 * walks.steps))
    stride = max(1, round(0.38 * span))
    guide = Guide.even(walks, span - stride, stride)
    lengths = guide.lengths(walks.steps)
    # Whole strides are left off, so that both lengths have the same graph.
    levels = int(np.searchsorted(lengths, LEARNING_LENGTH, side="right"))
    trial = replace(walks, steps=int(lengths[levels - 1]), observables=(EXTENSION,))
    logs = lengths * math.log(lattice.growth) + (lattice.entropic_exponent - 1) * np.log1p(lengths)
    tours, record = 2000 + min(50_000, 40 * walks.steps), Experience(guide.graph(walks))
    for share in LEARNING_ROUNDS:
        strides, size = Strides(trial, guide, logs[:levels], learns=True), int(share * tours)
        strides(size, 0, rng)
        lessons = strides.lessons
        record.add(lessons.tried, lessons.yielded, size * levels)
        guide = replace(guide, values=record.values)
        corrections = np.log((lessons.promised[1:] + 1) / size)
        logs[1:] += np.pad(corrections, (0, len(logs) - levels), mode="edge")
    return guide, logs


def _span(walks: Walks, edges: int) -> int:
    """The steps in an edge, context included, that give a graph about so many `edges` at most."""
    return max(2, int(math.log(edges * len(walks.lattice.symmetries), walks.lattice.growth) - 0.7))


def step_nanoseconds(walks: Walks) -> float:
    """About the cost of one step of a `Walker`."""
    return 15.0 + walks.lattice.neighbours * (10 if walks.side else 4)


def learn_guide(walks: Walks, rng: np.random.Generator) -> Guide:
    """The longer the walk, the more a good guide saves, and so the more memory and learning it gets."""
    lattice = walks.lattice
    if walks.beta > lattice.collapse or 0 < lattice.sites(walks.side) < 2 * walks.steps:
        # In a dense walk the last few steps foretell little, and trusting them gives the weights a heavy tail.
        return Guide.even(walks, 1)
    guide = Guide.even(walks, _span(walks, min(MOST_EDGES, 5 * walks.steps)) - 1)
    trial = replace(walks, steps=min(walks.steps, LEARNING_LENGTH), observables=(EXTENSION,))
    particles = 300 + min(1500, 4 * walks.steps)
    numbers, graph = edge_numbers(walks, guide), guide.graph(walks)
    contacts = np.maximum(0, lattice.neighbours - 1 - np.bincount(graph.source))
    record = Experience(graph, np.exp(steering_beta(walks) * contacts))
    for share in LEARNING_ROUNDS:
        population, size = Population(trial, replace(guide, values=record.values)), int(share * particles)
        population.grow(size, rng)
        ledger = population.ledger
        # Resampling makes relatives share their fate.
        record.add(ledger.tried[numbers], ledger.yielded[numbers], size * trial.steps / 10)
    if walks.beta > 0 or walks.side:
        return replace(guide, values=np.rint(np.sqrt(record.values * float(MEAN_VALUE))).astype(np.uint8))
    return replace(guide, values=record.values)


def particles_needed(walks: Walks) -> int:
    """About the population at which Ẑ has a relative variance of a tenth, within the memory allowed."""
    variance_per_step = 0.1 if walks.beta > 0 or walks.side else 0.03
    return min(largest_population(walks), 200 + int(10 * variance_per_step * walks.steps))


def learn_thresholds(walks: Walks, guide: Guide, rng: np.random.Generator) -> Floats:
    """By length, the log mean of weight × promise a step earlier, which keeps about one walk a tour throughout."""
    walks = replace(walks, observables=(EXTENSION,))
    affordable = MOST_PILOT_NANOSECONDS / (4 * walks.steps * step_nanoseconds(walks))
    most = int(max(32, min(affordable, largest_population(walks))))
    size = min(most, 2 * particles_needed(walks))
    while True:
        population = Population(walks, guide)
        weights = population.grow(size, rng)
        if weights.ess > 10 or 4 * size > most:
            break
        size *= 4
    logs = np.log(population.ledger.promised) + population.log_units
    logs[0] = 0.0
    # Lengths that no particle reached go on at the pace of the last that one did.
    reached = int(np.isfinite(logs).sum()) - 1
    pace = (logs[reached] - logs[reached * 9 // 10]) / max(1, reached - reached * 9 // 10)
    logs[reached:] = logs[reached] + pace * np.arange(len(logs) - reached)
    return logs
