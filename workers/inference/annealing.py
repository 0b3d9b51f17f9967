"""Tempering of a continuous target: particles pass through reference × likelihood^β as β rises.

`Annealing` is the adaptive run of a pilot or a search. It chooses each temperature step and tunes its kernels as it
goes, and is plain data between sweeps. Its `ladder` is what production then climbs, frozen, through `KernelMoves`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from workers.arrays import Floats, Ints
from workers.core.records import Record
from workers.inference.kernels import Kernel
from workers.inference.tempering import Ladder
from workers.stats.weights import Weights, temperature_step
from workers.targets.target import Particles, Target, Tempered

MOST_SWEEPS = 60
"""At one temperature, in production."""
CORRELATION_LEFT = 0.3
"""The sweeps at one temperature leave about this correlation between a particle and where it started."""


class AnnealingSettings(Record):
    """How an adaptive run steps and mixes."""

    ess_kept: float = 0.5
    """Each temperature step keeps this share of the ESS."""
    top: float = 1.0
    """The last inverse temperature."""
    most_steps: int = 1000
    sweeps: int = 8
    """The most between two fits of a kernel."""
    fits: int = 3
    """The most at one temperature."""


class Moves(Record):
    """A kernel, and how many of its sweeps let a particle forget where it was."""

    kernel: Kernel
    sweeps_needed: float = 1.0

    @property
    def sweeps(self) -> int:
        return math.ceil(min(self.sweeps_needed, MOST_SWEEPS))


class Annealing(Record):
    """Equally weighted particles at the last of `inverse_temperatures`, about to be moved by `kernels[turn]`."""

    settings: AnnealingSettings
    particles: Particles
    log_z: float
    kernels: tuple[Moves, ...]
    inverse_temperatures: tuple[float, ...] = (0.0,)
    history: tuple[tuple[Moves, ...], ...] = ()
    """The kernels as they were left at each earlier temperature, without those not tried there."""
    correlation: float = 0.0
    """Between the particles and those that arrived at this temperature."""
    fits: int = 0

    @staticmethod
    def start(
        settings: AnnealingSettings,
        particles: Particles,
        log_weights: Floats,
        kernels: Sequence[Kernel],
        rng: np.random.Generator,
    ) -> "Annealing":
        """From weighted draws of the reference, some of which must have weight."""
        weights = Weights(log_weights)
        chosen = particles.take(weights.ancestors(particles.count, rng))
        return Annealing(settings, chosen, weights.log_mean, tuple(map(Moves, kernels)))

    @property
    def mixed(self) -> bool:
        return self.correlation < CORRELATION_LEFT or self.fits >= self.settings.fits * len(self.kernels)

    @property
    def finished(self) -> bool:
        return self.mixed and self.inverse_temperatures[-1] >= self.settings.top

    @property
    def turn(self) -> int:
        return self.fits % len(self.kernels)

    def advanced(self, target: Target, rng: np.random.Generator) -> "Annealing":
        return self.fitted(target, rng).swept(target, rng)

    def fitted(self, target: Target, rng: np.random.Generator) -> "Annealing":
        """At the next temperature if the particles have mixed, and with the next kernel fitted to them."""
        state = self._cooled(rng) if self.mixed else self
        moves = state.kernels[state.turn]
        kernel = moves.kernel.fitted(Tempered(target, state.inverse_temperatures[-1]), state.particles, rng)
        return state._with(replace(moves, kernel=kernel))

    def swept(self, target: Target, rng: np.random.Generator, part: int = 0, parts: int = 1) -> "Annealing":
        """After a few sweeps that tune the kernel. Each of `parts` shares of the particles can have its own worker."""
        particles = self.particles.take(np.arange(part, self.particles.count, parts)) if parts > 1 else self.particles
        density, correlation = Tempered(target, self.inverse_temperatures[-1]), self.correlation
        for sweep in islice(self.kernels[self.turn].kernel.sweeps(density, particles, rng, True), self.settings.sweeps):
            progress = min(max(sweep.progress, 1e-9), 0.99)
            if (correlation := correlation * (1 - progress)) < CORRELATION_LEFT:
                break
        state = self._with(Moves(sweep.kernel, math.log(CORRELATION_LEFT) / math.log1p(-progress)))
        return replace(state, particles=sweep.particles, correlation=correlation, fits=self.fits + 1)

    @staticmethod
    def joined(parts: Sequence["Annealing"]) -> "Annealing":
        """With the tuning of the part whose mixing was typical."""
        typical = sorted(parts, key=lambda part: part.correlation)[len(parts) // 2]
        return replace(typical, particles=Particles.joined([part.particles for part in parts]))

    def quickest(self, target: Target) -> list[Moves | None]:
        """The best moves found at each temperature so far. Exact draws from the reference needed none."""
        return [
            min(tried, key=lambda moves: moves.sweeps_needed * moves.kernel.cost(target), default=None)
            for tried in (*self.history, self.kernels[: self.fits])
        ]

    def ladder(self, target: Target) -> Ladder:
        """The top comes twice, with twice the sweeps, so that production can see whether its particles still drift."""
        *tunings, last = self.quickest(target)
        assert last
        temperatures = np.array([*self.inverse_temperatures, self.inverse_temperatures[-1]])
        return Ladder(temperatures, (*tunings, replace(last, sweeps_needed=2 * last.sweeps)))

    def _with(self, moves: Moves) -> "Annealing":
        return replace(self, kernels=(*self.kernels[: self.turn], moves, *self.kernels[self.turn + 1 :]))

    def _cooled(self, rng: np.random.Generator) -> "Annealing":
        settings, present, logs = self.settings, self.inverse_temperatures[-1], self.particles.log_likelihood
        room = settings.top - present
        step = room if len(self.history) + 1 >= settings.most_steps else temperature_step(logs, settings.ess_kept, room)
        following = settings.top if step == room else max(present + step, math.nextafter(present, math.inf))
        weights = Weights((following - present) * logs)
        return replace(
            self,
            particles=self.particles.take(weights.ancestors(len(logs), rng)),
            log_z=self.log_z + weights.log_mean,
            inverse_temperatures=(*self.inverse_temperatures, following),
            history=(*self.history, self.kernels[: self.fits]),
            correlation=1.0,
            fits=0,
        )


class KernelMoves:
    """A target as `Tempering` wants it. `tries` draws are made for each particle, where few are in the support."""

    def __init__(self, target: Target, tries: int = 1) -> None:
        self.target, self.tries = target, tries

    def start(self, size: int, rng: np.random.Generator) -> tuple[Particles, Floats]:
        particles = self.target.draw(size, rng)
        if self.tries == 1:
            return particles, np.zeros(size)
        # Each place keeps one of its own draws in the support, chosen evenly, so places stay independent.
        found = (particles.log_likelihood > -np.inf).astype(float)
        for _ in range(self.tries - 1):
            others = self.target.draw(size, rng)
            found += (inside := others.log_likelihood > -np.inf)
            particles = others.where(inside & (rng.random(size) * found < 1), particles)
        return particles, np.log(found / self.tries)

    def select(self, particles: Particles, ancestors: Ints) -> Particles:
        return particles.take(ancestors)

    def log_likelihood(self, particles: Particles) -> Floats:
        return particles.log_likelihood

    def move(self, particles: Particles, power: float, tuning: Moves, rng: np.random.Generator) -> Particles:
        chain = tuning.kernel.sweeps(Tempered(self.target, power), particles, rng)
        return next(islice(chain, tuning.sweeps - 1, None)).particles
