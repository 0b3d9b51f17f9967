"""A population of guided walks, as a model for the shared SMC loop.

The target at each length is the weight of a walk times its look-ahead weight, so resampling favours walks that can go
on; at full length it is the weight itself. A stage is the steps between two chances to resample. Only the genealogy is
stored, (stages, particles), and a single walker visits the particles in turn. Resampling keeps relatives adjacent, so
it has only to go back to their common ancestor.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from workers.arrays import Floats, Ints
from workers.compiled import kernel_seed, lean, lean_inlined
from workers.core import cost
from workers.inference.smc import final_population
from workers.methods.walks.kernels.guide import LOOK_AHEAD_STEPS, MEAN_VALUE, Guide
from workers.methods.walks.kernels.measures import empty_sums
from workers.methods.walks.kernels.walker import (
    Walker,
    begin,
    choose,
    keep_if_best,
    new_walker,
    observe,
    place,
    record,
    retreat,
    step_cost,
)
from workers.methods.walks.settings import POPULATION, STEERING
from workers.stats.weights import Weights
from workers.targets.sites import unpack
from workers.targets.walks import Walks


def largest_population(walks: Walks) -> int:
    """The most particles whose genealogy fits in memory: two bytes a step, and four a stage."""
    bytes_each = (walks.steps + 16) * (2 + 4 / POPULATION.shortest_stage)
    return int(min(POPULATION.most_particles, POPULATION.genealogy_bytes / bytes_each))


def particles_needed(walks: Walks) -> int:
    """About the population at which Ẑ has a relative variance of a tenth, within the memory allowed."""
    crowded = walks.beta > 0 or walks.side
    by_step = POPULATION.crowded_particles_by_step if crowded else POPULATION.particles_by_step
    return min(largest_population(walks), POPULATION.base_particles + int(by_step * walks.steps))


def particle_cost(walks: Walks) -> float:
    """Nanoseconds for one particle. Each step is made about three times, since the walker retraces its ancestors."""
    return 10 * cost.RESAMPLING + 3 * walks.steps * step_cost(walks)


class Genealogy(NamedTuple):
    """Every step that any particle took, from which the walker rebuilds each in turn."""

    edges: Ints
    """[particle, step], where a particle is numbered as in the stage of that step."""
    starts: Ints
    """By stage, the length before it."""
    parents: Ints
    """[stage, particle] is its index in the stage before."""
    placed: Ints
    """By stage, the particle that the walker now holds; −1 for none."""
    taken: Ints
    """The walker's edges."""
    cursor: Ints
    """The walker's length."""


class PopulationTally(NamedTuple):
    """Totals over the particles, those by length in the unit of their stage."""

    sums: Floats
    look_ahead_sums: Floats
    """Weight × look-ahead weight, by the length after the next step."""
    ends: Ints
    """Particles that were trapped, by their length."""
    decay: float
    """Takes the usual growth out of the weights at each step, so that all lengths count alike in what follows."""
    lag: int
    entered: Floats
    """By edge, the weight that took it."""
    descended: Floats
    """By edge, the weight of its descendants `lag` steps on."""


@dataclass(frozen=True)
class Particles:
    """A population as the SMC loop sees it."""

    tips: Ints
    """Each one's index in the last stage of the genealogy."""
    log_weights: Floats
    """They include the look-ahead weights."""


class Population:
    """A model for the SMC loop, which also tallies the series and what a pilot needs."""

    def __init__(self, walks: Walks, guide: Guide) -> None:
        self.walks = walks
        self.walker = new_walker(walks, guide, STEERING.couplings(walks))
        self.stages, self.stage_steps = 0, POPULATION.shortest_stage
        self.tally = PopulationTally(
            empty_sums(walks, walks.steps + 1),
            np.zeros(walks.steps + 1),
            np.zeros(walks.steps + 1, np.int64),
            1 / walks.growth(STEERING.couplings(walks)),
            min(LOOK_AHEAD_STEPS, walks.steps // 3),
            np.zeros(len(self.walker.choices)),
            np.zeros(len(self.walker.choices)),
        )
        self.log_units = np.zeros(walks.steps + 1)
        """By length, what turns the tally's totals into means."""
        self.survival = np.zeros(walks.steps + 2)
        """By length, the product of the shares of particles that survived each step."""

    def grow(self, size: int, rng: np.random.Generator) -> Weights:
        """Run the loop, once, and give the final weights."""
        return final_population(self, size, rng, POPULATION.resample_below)[1]

    def start(self, size: int, rng: np.random.Generator) -> tuple[Particles, Floats]:
        most_stages = math.ceil(self.walks.steps / POPULATION.shortest_stage)
        self.genealogy = Genealogy(
            np.empty((size, self.walks.steps), np.uint16),
            np.zeros(most_stages + 1, np.int64),
            np.empty((most_stages, size), np.int32),
            np.full(most_stages, -1, np.int32),
            np.zeros(self.walks.steps, np.uint16),
            np.zeros(1, np.int64),
        )
        self.values = np.zeros((self.walks.width + 1, size))
        """Of each particle of full length, and last the log of its residual weight."""
        self.survival[:2] = 1.0
        logs = np.full(size, math.log(self.walker.nodes[0]["look_ahead"]))
        return Particles(np.zeros(size, np.int32), logs), logs

    def finished(self, particles: Particles, step: int) -> bool:
        return self.genealogy.starts[step] == self.walks.steps

    def select(self, particles: Particles, ancestors: Ints) -> Particles:
        return Particles(particles.tips[ancestors], np.full(len(ancestors), Weights(particles.log_weights).log_mean))

    def advance(self, particles: Particles, step: int, rng: np.random.Generator) -> tuple[Particles, Floats]:
        stage, size, log_mean = step - 1, len(particles.tips), Weights(particles.log_weights).log_mean
        weights, factors = np.exp(particles.log_weights - log_mean), np.zeros(size)
        first = self.genealogy.starts[stage]
        last = min(first + self.stage_steps, self.walks.steps)
        self.stages, self.genealogy.starts[step], self.genealogy.parents[stage] = step, last, particles.tips
        _advance(self.walker, self.genealogy, self.tally, stage, weights, factors, self.values, kernel_seed(rng))
        growth = np.arange(1, last - first + 1) * -math.log(self.tally.decay)
        self.log_units[first + 1 : last + 1] = log_mean - math.log(size) + growth
        trapped = np.cumsum(self.tally.ends[first + 1 : last + 1]) / np.count_nonzero(weights)
        self.survival[first + 2 : last + 2] = self.survival[first + 1] * (1 - trapped)
        increments = np.log(factors) + growth[-1] + self.values[-1]
        self._adapt(factors[weights > 0])
        return Particles(np.arange(size, dtype=np.int32), particles.log_weights + increments), increments

    def _adapt(self, factors: Floats) -> None:
        if mean := factors.mean():
            self.tally = self.tally._replace(decay=float(self.tally.decay * mean ** (-1 / self.stage_steps)))
            wanted = POPULATION.stage_variance
            change = wanted / max((factors / mean).var(), wanted / POPULATION.stage_growth)
            self.stage_steps = min(
                max(round(self.stage_steps * change), POPULATION.shortest_stage), POPULATION.longest_stage
            )

    def path(self, particle: int) -> Floats:
        """A particle of full length, in space."""
        _revisit(self.walker, self.genealogy, self.stages, particle)
        return unpack(self.walker.positions) @ self.walks.lattice.basis.T


@lean
def _revisit(walker: Walker, genealogy: Genealogy, stages: int, particle: int) -> None:
    _visit(walker, genealogy, stages, particle)


@lean_inlined
def _visit(walker: Walker, genealogy: Genealogy, stages: int, particle: int) -> None:
    """Make the walker hold `particle` as it was after so many `stages`."""
    shared = stages
    while shared and genealogy.placed[shared - 1] != particle:
        shared -= 1
        genealogy.placed[shared] = particle
        particle = genealogy.parents[shared, particle]
    retreat(walker, genealogy.cursor[0], genealogy.starts[shared])
    for stage in range(shared, stages):
        edges = genealogy.edges[genealogy.placed[stage]]
        for length in range(genealogy.starts[stage], genealogy.starts[stage + 1]):
            place(walker, length, np.uint64(edges[length]))
            genealogy.taken[length] = edges[length]
    genealogy.cursor[0] = genealogy.starts[stages]


@lean
def _advance(
    walker: Walker,
    genealogy: Genealogy,
    tally: PopulationTally,
    stage: int,
    weights: Floats,
    factors: Floats,
    values: Floats,
    state: np.uint64,
) -> None:
    """Grow each particle through `stage`, and set the `factors` by which the `weights` of the survivors change."""
    begin(walker)
    steps, first, last = len(walker.nodes) - 1, genealogy.starts[stage], genealogy.starts[stage + 1]
    for particle in range(len(weights)):
        if weights[particle] == 0:
            continue
        _visit(walker, genealogy, stage, genealogy.parents[stage, particle])
        length, look_ahead = first, walker.nodes[first]["look_ahead"]
        weight = weights[particle] / look_ahead
        while look_ahead and length < last:
            weight *= tally.decay
            tally.look_ahead_sums[length + 1] += weight * look_ahead
            state, edge, importance = choose(walker, length, state)
            genealogy.edges[particle, length] = genealogy.taken[length] = edge
            if length < steps - tally.lag:
                tally.entered[edge] += weight * importance
            weight *= importance * place(walker, length, edge)
            length += 1
            record(walker, tally.sums, length, weight)
            look_ahead = walker.nodes[length]["look_ahead"] if length < steps else 1.0
        genealogy.cursor[0] = length
        tally.ends[length] += look_ahead == 0
        factors[particle] = weight * look_ahead / weights[particle]
        for earlier in range(max(first - tally.lag, 0), last - tally.lag if look_ahead else 0):
            tally.descended[genealogy.taken[earlier]] += weight * (
                look_ahead if last < steps else MEAN_VALUE / tally.decay
            )
        if length == steps:
            keep_if_best(walker)
            observed, values[-1, particle] = observe(walker, length), walker.nodes[length]["residual"]
            for row in range(len(values) - 1):
                values[row, particle] = observed[row]
