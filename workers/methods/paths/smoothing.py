"""Smoothing: the means of a filter's state at each step, given all of the data.

Paths are traced back from a population's last particles. Following ancestors alone, they would soon merge into one.
So at each step a path may change to another ancestor, by a Metropolis move that is proposed by the filter's weights
and judged by the density of the step (Bunch and Godsill 2013; Dau and Chopin 2023). The move keeps the law of the
ancestor, so Ẑ × the paths' mean is unbiased, and populations pool as they do for any other mean.
"""

from dataclasses import field, replace
from typing import Self

import numpy as np

from workers.arrays import Floats, Ints
from workers.inference.replicates import Replicates
from workers.stats.tally import Tally
from workers.stats.weights import Weights
from workers.targets.markov import State, take
from workers.targets.state_space import PARENT, StateSpace


class SmoothedReplicates(Replicates):
    """Populations, with their smoothed means by reported step."""

    smoothed: Tally | None = field(default=None, kw_only=True)

    def merge(self, other: Self) -> Self:
        assert self.smoothed
        assert other.smoothed
        return replace(super().merge(other), smoothed=self.smoothed.merge(other.smoothed))


class History:
    """The weighted particles of every step, for `count` populations of one size that lie end to end."""

    def __init__(self, model: StateSpace, count: int) -> None:
        self.model, self.count = model, count
        self._steps: list[tuple[State, Floats]] = []

    def add(self, state: State, weights: Weights) -> None:
        """Call it at every step. It marks the particles of `state`, so that their offspring know them."""
        self._steps.append((dict(state), weights.logs))
        state[PARENT] = np.arange(len(weights), dtype=np.int32)

    def smoothed(self, log_z: Floats, sizes: Floats, rng: np.random.Generator) -> Tally:
        """`log_z` is each population's at the last step."""
        model, steps = self.model, self.model.reported_steps
        means = np.zeros((len(model.labels), len(steps), self.count))
        if log_z.max() > -np.inf:
            levels, size = {step: level for level, step in enumerate(steps.tolist())}, len(self._steps[0][1])
            paths = Weights(self._steps[-1][1]).ancestors(size, rng, "stratified")
            for step in range(model.length - 1, -1, -1):
                particles = self._steps.pop()[0]
                reached = take(particles, particles, paths)
                if step in levels:
                    rows = model.chain.first.flatten(reached)
                    means[:, levels[step]] = rows.reshape(len(rows), self.count, -1).mean(axis=-1)
                if step:
                    paths = self._ancestors(reached, step, rng)
        return Tally.of(np.tile(log_z, (len(steps), 1)), means, sizes, grouped=False)

    def _ancestors(self, reached: State, step: int, rng: np.random.Generator) -> Ints:
        parents, (earlier, logs) = reached[PARENT].astype(np.intp), self._steps[-1]
        if not self.model.has_step_density:
            return parents
        # Each population has strata of its own, so offers stay within it, and populations stay independent.
        drawn = Weights(logs).ancestors(len(logs), rng, "stratified")
        offers = rng.permuted(drawn.reshape(self.count, -1), axis=1).ravel()
        own, offered = (
            self.model.log_step_density(take(earlier, self.model.remembered, chosen), reached, step)
            for chosen in (parents, offers)
        )
        return np.where(rng.standard_exponential(len(logs)) > own - offered, offers, parents)
