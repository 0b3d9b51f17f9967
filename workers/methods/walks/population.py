"""A population of guided walks, as a model for the shared SMC loop.

The target at each length is the weight of a walk times its promise, so resampling favours walks with a future; at
full length it is the weight itself. A stage is the steps between two chances to resample. Only the genealogy is
stored, (stages, particles), and a single walker visits the particles in turn. Resampling keeps relatives adjacent,
so it has only to go back to their common ancestor.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from workers.arrays import Floats, Ints
from workers.compiled import fused, kernel_seed, lean
from workers.inference.smc import final_population
from workers.methods.walks.guide import FORESIGHT_STEPS, MEAN_VALUE, Guide
from workers.methods.walks.walker import Walker, begin, choose, empty_sums, new_walker, observe, place, record, retreat
from workers.stats.weights import Weights
from workers.targets.lattices import Walks
from workers.targets.sites import unpack

GENEALOGY_BYTES = 128 << 20
MOST_PARTICLES = 500_000
RESAMPLE_BELOW = 0.8
# Each stage is sized by the one before, to spread the weights by about this relative variance. Shorter stages would
# mostly retrace old steps.
STAGE_VARIANCE, SHORTEST_STAGE, LONGEST_STAGE = 0.4, 4, 256
# Steering by all of a strong beta would prune the loose beginnings that many compact walks have, so reliably that no
# diagnostic would miss them. So it stops at twice the lattice's collapse point, kept within these bounds.
STEERING_BOUNDS = (0.7, 1.3)
STRONGEST_REPULSION, STRONGEST_TORUS_REPULSION = -30.0, -2.0


def steering_beta(walks: Walks) -> float:
    """The part of beta that guides, thresholds and resampling see. Off a torus no contact ever pays to avoid one."""
    limit = min(max(2 * walks.lattice.collapse, STEERING_BOUNDS[0]), STEERING_BOUNDS[1])
    return min(limit, max(walks.beta, STRONGEST_TORUS_REPULSION if walks.side else STRONGEST_REPULSION))


def largest_population(walks: Walks) -> int:
    return int(min(MOST_PARTICLES, GENEALOGY_BYTES / ((walks.steps + 16) * (2 + 4 / SHORTEST_STAGE))))


class Genealogy(NamedTuple):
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


class Ledger(NamedTuple):
    """Totals over the particles, those by length in the unit of their stage."""

    sums: Floats
    promised: Floats
    """Weight × promise, by the length that it is a promise of."""
    ends: Ints
    """Particles that were trapped, by their length."""
    decay: float
    """Takes the usual growth out of the weights at each step, so that all lengths count alike in what follows."""
    lag: int
    tried: Floats
    """By edge, the weight that took it."""
    yielded: Floats
    """By edge, the weight of its descendants `lag` steps on."""


@dataclass(frozen=True)
class Particles:
    tips: Ints
    """Each one's index in the last stage of the genealogy."""
    log_weights: Floats
    """Promise included."""


class Population:
    """Besides driving the loop, it keeps the series and what a pilot needs."""

    def __init__(self, walks: Walks, guide: Guide) -> None:
        self.walks = walks
        self.walker = new_walker(walks, guide, steering_beta(walks))
        self.stages, self.stage_steps = 0, SHORTEST_STAGE
        self.ledger = Ledger(
            empty_sums(walks.steps),
            np.zeros(walks.steps + 1),
            np.zeros(walks.steps + 1, np.int64),
            1 / walks.lattice.growth,
            min(FORESIGHT_STEPS, walks.steps // 3),
            np.zeros(len(self.walker.choices)),
            np.zeros(len(self.walker.choices)),
        )
        self.log_units = np.zeros(walks.steps + 1)
        """By length, what turns the ledger's totals into means."""
        self.survival = np.zeros(walks.steps + 2)
        """By length, the product of the shares of particles that survived each step."""

    def grow(self, size: int, rng: np.random.Generator) -> Weights:
        """Run the loop, once, and give the final weights."""
        return final_population(self, size, rng, RESAMPLE_BELOW)[1]

    def start(self, size: int, rng: np.random.Generator) -> tuple[Particles, Floats]:
        most_stages = math.ceil(self.walks.steps / SHORTEST_STAGE)
        self.genealogy = Genealogy(
            np.empty((size, self.walks.steps), np.uint16),
            np.zeros(most_stages + 1, np.int64),
            np.empty((most_stages, size), np.int32),
            np.full(most_stages, -1, np.int32),
            np.zeros(self.walks.steps, np.uint16),
            np.zeros(1, np.int64),
        )
        self.values = np.zeros((3, size))
        self.survival[:2] = 1.0
        logs = np.full(size, math.log(self.walker.choices["value"][:8].sum()))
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
        _advance(self.walker, self.genealogy, self.ledger, stage, weights, factors, self.values, kernel_seed(rng))
        growth = np.arange(1, last - first + 1) * -math.log(self.ledger.decay)
        self.log_units[first + 1 : last + 1] = log_mean - math.log(size) + growth
        trapped = np.cumsum(self.ledger.ends[first + 1 : last + 1]) / np.count_nonzero(weights)
        self.survival[first + 2 : last + 2] = self.survival[first + 1] * (1 - trapped)
        increments = (
            np.log(factors) + growth[-1] + (self.walker.tilt * self.values[2] if last == self.walks.steps else 0.0)
        )
        self._adapt(factors[weights > 0])
        return Particles(np.arange(size, dtype=np.int32), particles.log_weights + increments), increments

    def _adapt(self, factors: Floats) -> None:
        if mean := factors.mean():
            self.ledger = self.ledger._replace(decay=float(self.ledger.decay * mean ** (-1 / self.stage_steps)))
            change = STAGE_VARIANCE / max((factors / mean).var(), STAGE_VARIANCE / 1.5)
            self.stage_steps = min(max(round(self.stage_steps * change), SHORTEST_STAGE), LONGEST_STAGE)

    def path(self, particle: int) -> Floats:
        """A particle of full length, in space."""
        _revisit(self.walker, self.genealogy, self.stages, particle)
        return unpack(self.walker.positions) @ self.walks.lattice.basis.T


@lean
def _revisit(walker: Walker, genealogy: Genealogy, stages: int, particle: int) -> None:
    _visit(walker, genealogy, stages, particle)


@fused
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
    ledger: Ledger,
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
        length, promise = first, walker.nodes[first]["promise"]
        weight = weights[particle] / promise
        while promise and length < last:
            weight *= ledger.decay
            ledger.promised[length + 1] += weight * promise
            state, edge, odds = choose(walker, length, state)
            genealogy.edges[particle, length] = genealogy.taken[length] = edge
            if length < steps - ledger.lag:
                ledger.tried[edge] += weight * odds
            weight *= odds * place(walker, length, edge)
            length += 1
            record(walker, ledger.sums, length, weight)
            promise = walker.nodes[length]["promise"] if length < steps else 1
        genealogy.cursor[0] = length
        ledger.ends[length] += promise == 0
        factors[particle] = weight * promise / weights[particle]
        for earlier in range(max(first - ledger.lag, 0), last - ledger.lag if promise else 0):
            ledger.yielded[genealogy.taken[earlier]] += weight * (
                promise if last < steps else MEAN_VALUE / ledger.decay
            )
        if length == steps:
            values[0, particle], values[1, particle], values[2, particle] = observe(walker)
