"""Look for paths that matter but that a process's proposal neglects, such as the other side of |s| > c.

Probe paths follow the process's own law, with the normal behind each random number shifted by a constant m ~ N(0, s²)
for the whole path. After t steps whose normals sum to S, that law has the density ratio
exp(s² S² / (2 (1 + s² t))) / √(1 + s² t) to the process's own, at any stopping time (Robbins 1970). So a few values
of s weigh drifts of every size and direction.
"""

import math

import numpy as np

from workers.errors import SamplingError
from workers.inference.smc import final_population
from workers.stats.blind_spots import BlindSpots
from workers.targets.markov import largest_population
from workers.targets.proposal_ratio import ProposalRatio
from workers.targets.stopped_process import Paths, StoppedProcess

_SPREADS = np.array([0.0, 0.05, 0.3, 1.5])
_PROBE_NANOSECONDS = 3e7


def probe_paths(process: StoppedProcess, most_steps: int, rng: np.random.Generator) -> tuple[BlindSpots, ...]:
    chain = process.chain
    size = int(np.clip(_PROBE_NANOSECONDS / (most_steps * (chain.own.program("normal").cost + process.cost)), 64, 8192))
    size = min(size, largest_population(3 * chain.numbers))
    probe = _Probe(process, most_steps, size, rng)
    try:
        paths, _ = final_population(probe, size, rng, ess_threshold=0)
    except SamplingError:
        return ()  # A strong drift may stray where no sample would ever go; that is no fault of the job.
    log_sizes = np.log(np.abs(paths.values)) + paths.final_log_ratios
    growth = 1 + _SPREADS[:, None] ** 2 * paths.lengths
    log_tilts = _SPREADS[:, None] ** 2 * (probe.sums**2).sum(axis=0) / growth - len(probe.sums) * np.log(growth)
    log_density = np.logaddexp.reduce(log_tilts / 2, axis=0) - math.log(len(_SPREADS))
    return (BlindSpots.of(log_sizes + probe.log_ratios, log_sizes - log_density - math.log(size)),)


class _Probe:
    def __init__(self, process: StoppedProcess, most_steps: int, size: int, rng: np.random.Generator) -> None:
        self.process, self.most_steps = process, most_steps
        self.start, self.select = process.start, process.select
        guided = process.chain.guided
        self.shifts = rng.standard_normal((guided.dimension, size)) * rng.choice(_SPREADS, size)
        self.sums = np.zeros((guided.dimension, size))
        self.log_ratios = np.zeros(size)
        """Of the process's own law to the proposal."""
        self._log_ratio = ProposalRatio(guided)

    def finished(self, particles: Paths, step: int) -> bool:
        return step == self.most_steps or self.process.finished(particles, step)

    def advance(self, particles: Paths, step: int, rng: np.random.Generator) -> tuple[Paths, None]:
        chain, running = self.process.chain, particles.running
        normals = rng.standard_normal((len(self.sums), len(running))) + self.shifts[:, running]
        self.sums[:, running] += normals
        inputs = chain.inputs(particles.state, step)
        points = chain.own.from_normal(normals, inputs)
        if chain.space(step) is chain.guided:
            self.log_ratios[running] += self._log_ratio(inputs | points.values, len(running))
        return self.process.settle(particles, points, inputs, step), None
