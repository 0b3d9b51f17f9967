"""The warm-up of Hamiltonian chains: windows of iterations, after each of which the kernel is fitted again.

In a search window each chain has a step of its own, since they start far apart and far from the mass. In a tuning
window they share one. Chains never share anything else, so they can be compared.
"""

import math
from functools import cached_property

import numpy as np

from workers.arrays import Bools, Floats, Ints
from workers.core.records import Record
from workers.inference.approximation import Approximation, principal_axes
from workers.inference.hamiltonian import Chains, Hamiltonian, transition
from workers.targets.target import Function


class WarmUpSettings(Record):
    """How steps adapt, and what is read from a window."""

    search_acceptance: float = 0.75
    search_gain: float = 2.0
    gain: float = 1.5
    """On the log of a shared step, for each unit that acceptance is off. It falls as a window goes on."""
    discarded: float = 0.3
    """The first part of each window."""
    arrived_share: float = 0.85
    negligible: float = 12.0
    noise: float = 5.0
    """Nats by which the mass around a chain may lie under the best chain's, beside `noise` × √(dimension / draws)."""
    widest_coordinates: int = 4


WARM_UP = WarmUpSettings()


class Window(Record):
    """Chains part of the way through `iterations`, of which they keep `keep`, evenly spaced."""

    kernel: Hamiltonian
    chains: Chains
    iterations: int
    keep: int
    own_steps: Floats | None = None
    kept: tuple[Floats, ...] = ()
    log_densities: tuple[Floats, ...] = ()
    """Of every iteration so far."""
    walled: float = 0.0
    """The share of trajectories that ended outside the support."""
    divergent: int = 0

    @property
    def left(self) -> int:
        return self.iterations - len(self.log_densities)

    def advanced(self, density: Function, count: int, rng: np.random.Generator) -> "Window":
        kernel, chains, steps, walled = self.kernel, self.chains, self.own_steps, self.walled
        kept, logs, divergent = list(self.kept), list(self.log_densities), self.divergent
        for _ in range(min(count, self.left)):
            moved = transition(kernel, density, chains, rng, steps)
            chains, walled = moved.chains, walled + moved.walled.mean() / self.iterations
            divergent += moved.divergent
            if steps is not None:
                steps = steps * np.exp(WARM_UP.search_gain * (moved.chances - WARM_UP.search_acceptance))
            else:
                kernel = kernel.tuned(moved.score, WARM_UP.gain / math.sqrt(1 + len(logs)))
            if len(logs) in self._kept_iterations:
                kept.append(chains.points)
            logs.append(chains.log_densities)
        return Window(kernel, chains, self.iterations, self.keep, steps, tuple(kept), tuple(logs), walled, divergent)

    @property
    def arrived(self) -> bool:
        """Whether the log density has stopped rising, in nearly every chain and on the whole."""
        rises, level = self._rises, ~self.rising
        return bool(level.mean() >= WARM_UP.arrived_share and rises[level].mean() < 2 / math.sqrt(len(rises)))

    @property
    def rising(self) -> Bools:
        return ~(self._rises < 2)

    @property
    def _rises(self) -> Floats:
        """In units of the noise: in the mass, the log density scatters by about √(dimension / 2), with some memory."""
        early, _, late = np.array_split(np.array(self.log_densities), 3)
        return (late.mean(axis=0) - early.mean(axis=0)) / (1 + math.sqrt(2 * len(self.chains.points) / len(early)))

    def draws(self, chosen: Ints) -> Floats:
        """Shape (dimension, kept × chosen chains), an iteration after another."""
        return np.hstack([points[:, chosen] for points in self.kept])

    def weighty(self, density: Function) -> Ints:
        """The chains around which there may be mass to speak of, by a Laplace approximation along each coordinate."""
        points, heights, metric = np.array(self.kept), self._kept_logs.mean(axis=0), self.kernel.metric
        slopes = [density.gradient(each) for each in self.kept]
        # Either set of axes can only understate a volume. Where there is no curvature, the metric's width stands in.
        upright = np.var(slopes, axis=0) / points.var(axis=0) + (10 * metric.scales[:, None]) ** -4
        white = (
            np.var(list(map(metric.pulled_back, slopes)), axis=0) / np.var(list(map(metric.whiten, points)), axis=0)
            + 1e-4
        )
        log_volumes = np.maximum(np.log(upright).sum(axis=0) / -4, metric.log_volume - np.log(white).sum(axis=0) / 4)
        masses = np.nan_to_num(heights + log_volumes, nan=-np.inf)
        slack = WARM_UP.negligible + WARM_UP.noise * math.sqrt(points.shape[1] / len(points))
        # Volumes are rough, so a chain at the same height as the best is taken to be its equal.
        return np.flatnonzero((masses >= masses.max() - slack) | (np.abs(heights - heights[masses.argmax()]) < slack))

    def kept_log_densities(self, chosen: Ints) -> Floats:
        return self._kept_logs[:, chosen]

    @property
    def _kept_logs(self) -> Floats:
        return np.array([self.log_densities[place] for place in sorted(self._kept_iterations)])

    @cached_property
    def _kept_iterations(self) -> set[int]:
        return set(
            np.linspace(self.iterations - 1, WARM_UP.discarded * self.iterations, self.keep).astype(int).tolist()
        )


class Slowest(Record):
    """The directions in which chains are hardest to move. In many dimensions the widest direction of any sample is
    mostly noise, so each is found in one half of the draws and measured in the other."""

    spread: float
    """The largest standard deviation, in units of the metric."""
    between_chains: float
    """The largest share of a variance that lies between chains: 1 if they never meet."""
    direction: Floats
    """A linear function of the coordinates that is slow to mix."""

    @staticmethod
    def of(draws: Floats, log_densities: Floats, metric: Approximation, rng: np.random.Generator) -> "Slowest":
        """`log_densities` has shape (iterations, chains), and `draws` a column for each of its elements."""
        white, half = metric.whiten(draws).reshape(-1, *log_densities.shape), len(log_densities) // 2
        axis, rows = _widest(white[:, :half], white[:, half:], rng)
        rows = np.concatenate([rows, log_densities[None, half:]])
        between = np.nan_to_num(rows.mean(axis=1).var(axis=1) / rows.var(axis=(1, 2))).max()
        if log_densities.shape[1] > 1:  # A chain's later draws echo its earlier ones, and other chains' do not.
            rows = _widest(white[..., ::2], white[..., 1::2], rng)[1]
        variances = rows.var(axis=(1, 2))[: 1 + WARM_UP.widest_coordinates]
        # The largest of a few noisy figures is too large by about its own error.
        spread = math.sqrt(variances.max()) * (1 - 1.5 / math.sqrt(rows[0].size))
        return Slowest(spread, float(between), metric.pushed_out(axis)[:, 0])


def _widest(seen: Floats, unseen: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The principal axis of `seen`, and `unseen` along it and along the widest coordinates."""
    offsets = seen.reshape(len(seen), -1)
    offsets = offsets - offsets.mean(axis=1)[:, None]
    axis = principal_axes(offsets, 1, rng)
    widest = np.argsort(-offsets.var(axis=1))[: WARM_UP.widest_coordinates]
    return axis, np.concatenate([np.tensordot(axis.T, unseen, 1), unseen[widest]])
