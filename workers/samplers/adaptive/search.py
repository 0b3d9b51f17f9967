"""Find where an integrand's mass is, and fit normal mixtures to it.

Each additive part of each integrand is followed on its own, so a needle cannot hide under a broad part. A search
repeats: draw from the mixture q, flatten the weights to (f / q)^b until enough of them count, and refit
(population Monte Carlo; Cappé et al. 2008, with the flattening of Koblents and Míguez 2015).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from workers.arrays import Floats
from workers.language import Evaluator, Expression
from workers.models.density import Surface
from workers.models.integrand import Integrand
from workers.models.space import Points, Space
from workers.samplers.adaptive.proposals import Sample, locate
from workers.samplers.peaks import missed_peaks
from workers.samplers.tempering import largest_rise
from workers.stats.mixture import Component, Mixture
from workers.stats.mixture_fit import fit_component, fit_mixture, refit_mixture
from workers.stats.weights import Weights

_MOST_ROUNDS = 120
_MOST_COMPONENTS = 16
_COVERED = 0.15
"""The ESS per draw from which a sample is taken to show a part's whole shape."""
_CHART_ADVANTAGE = 1.0
"""Nats a point by which a normal law must fit better in the natural chart for a search to move there."""


@dataclass
class Budget:
    """A pilot's allowance. It is spent by the cost model, never by a clock."""

    batch: int
    nanoseconds: float
    sample_nanoseconds: float

    def spend(self, samples: int) -> bool:
        """Whether any is left afterwards."""
        self.nanoseconds -= samples * self.sample_nanoseconds
        return self.nanoseconds > 0


@dataclass(frozen=True)
class Find:
    """A sample that shows one part of the integrand, with the log weights that make it that part's own."""

    sample: Sample
    log_weights: Floats
    mixture: Mixture | None = None


def guided(guide: Evaluator, points: Points) -> Floats:
    return np.fmax(guide.program(points.values)[0] + points.log_weight, -np.inf)


def draw(model: Integrand, mixture: Mixture, natural: bool, count: int, rng: np.random.Generator) -> Sample:
    coordinates = mixture.draw(count, rng)
    return Sample(model, natural, coordinates, mixture.log_density(coordinates))


def find_parts(model: Integrand, first: Sample, budget: Budget, rng: np.random.Generator) -> list[Find]:
    """What `first`, a sample of the latent normals, does not already show."""
    finds: list[Find] = []
    for part in model.parts:
        guide = Evaluator([part])
        known = [first, *(find.sample for find in finds)]
        if max(Weights(guided(guide, sample.points)).ess for sample in known) >= _COVERED * budget.batch:
            continue
        if budget.nanoseconds > 0 and (start := _first_signs(guide, first, budget, rng)):
            finds += _follow(part, guide, start, budget, rng)
    return finds


def _first_signs(guide: Evaluator, sample: Sample, budget: Budget, rng: np.random.Generator) -> Sample | None:
    """A sample with a point at which the guide is not −inf, from ever wider draws."""
    model = sample.model
    for attempt in range(48):
        if guided(guide, sample.points).max() > -np.inf:
            return sample
        if not budget.spend(4 * budget.batch):
            break
        wide = Mixture.standard(model.space.dimension).widened((1.5, 2.0, 3.0, 8.0)[attempt % 4])
        sample = draw(model, wide, False, 4 * budget.batch, rng)
    return None


def _follow(part: Expression, guide: Evaluator, sample: Sample, budget: Budget, rng: np.random.Generator) -> list[Find]:
    model, dimension = sample.model, sample.model.space.dimension
    mixture, outposts, settled = None, [], 0
    best: tuple[float, Find] | None = None
    for _ in range(_MOST_ROUNDS):
        logs = guided(guide, sample.points)
        alive = np.flatnonzero(logs > -np.inf)
        if not len(alive):
            break
        power = largest_rise(logs, min(0.8, max(0.2, (100 + 12 * dimension) / len(alive))), 1.0)
        weights = Weights(np.where(logs > -np.inf, power * logs, -np.inf))
        if mixture is None or not sample.natural:
            outposts.append(sample.coordinates[:, weights.ancestors(6, rng)])
        if (natural := sample.seen_in(True)) and _fit(natural, weights) > _fit(sample, weights) + _CHART_ADVANTAGE:
            sample, mixture, best = natural, None, None
        mixture = _fitted(sample, weights, mixture, rng)
        efficiency = Weights(logs).ess / len(logs)
        if best is None or efficiency >= best[0] or best[0] < 0.02:
            best = efficiency, Find(sample, logs, mixture)
        settled += efficiency > 0.02
        if efficiency > 0.6 or settled > 3 or not budget.spend(budget.batch * (1 + len(mixture.components) // 2)):
            break
        sample = draw(model, replace(mixture, degrees=4.0 + 2 * dimension), sample.natural, budget.batch, rng)
    if best is None:
        return []
    return [best[1], *_peaks_passed_by(part, best[1], np.hstack(outposts), budget, rng)]


def _fit(sample: Sample, weights: Weights) -> float:
    """The mean log ratio of one fitted normal law to the sample's own density, which any chart can be judged by."""
    component = fit_component(sample.coordinates, weights.normalised, weights.ess)
    return -component.log_volume - float(weights.average(sample.log_density[None])[0])


def _fitted(sample: Sample, weights: Weights, previous: Mixture | None, rng: np.random.Generator) -> Mixture:
    points = sample.coordinates
    if weights.ess < 4 + 1.5 * len(points):
        # Too few points to measure a width: close in on them gradually.
        centre = weights.average(points)
        spread = np.median(np.abs(points - np.median(points, axis=1, keepdims=True)), axis=1)
        own = np.sqrt(weights.average((points - centre[:, None]) ** 2))
        return Mixture((Component.upright(centre, np.maximum(own, 0.3 * spread + 1e-100)),), np.ones(1))
    if previous and rng.random() < 0.5:
        return refit_mixture(previous, points, weights)
    return fit_mixture(points, weights, rng, _MOST_COMPONENTS, start=previous)


class _Chart:
    """Just enough of a chart to climb in."""

    cost = 0.0

    def __init__(self, space: Space, natural: bool) -> None:
        self.space, self.natural = space, natural

    def locate(self, points: Floats) -> tuple[Points, Floats]:
        return locate(self.space, self.natural, points), np.zeros(points.shape[1])


def _peaks_passed_by(
    part: Expression, find: Find, starts: Floats, budget: Budget, rng: np.random.Generator
) -> list[Find]:
    """Climb from the latent points `starts`, met on the way, to any peak that the mixture does not explain."""
    model, natural, space = find.sample.model, find.sample.natural, find.sample.model.space
    starts = starts[:, :: -(-starts.shape[1] // 32)]
    if not find.mixture or not budget.spend(100 * starts.size):
        return []
    if natural:
        starts = space.flatten(locate(space, False, starts).values)
    guide = Evaluator([part])
    surface = Surface(_Chart(space, natural), space.dimension, guide)  # type: ignore[arg-type]
    log_size = Weights(find.log_weights).log_mean
    if not math.isfinite(log_size) or not (peaks := missed_peaks(surface, starts, find.mixture, log_size)):
        return []
    sample = draw(model, peaks.blended(find.mixture, 0.3), natural, budget.batch, rng)
    return [Find(sample, guided(guide, sample.points), peaks)]


def combined(finds: list[Find], natural: bool, rng: np.random.Generator) -> Mixture | None:
    """One mixture over all the finds, with equal shares for each, or None if one cannot be seen in this chart."""
    mixture = None
    for count, find in enumerate(finds, 1):
        if (sample := find.sample.seen_in(natural)) is None:
            return None
        own = find.mixture
        if own is None or sample is not find.sample:
            power = largest_rise(find.log_weights, 0.05, 1.0)
            own = _fitted(
                sample, Weights(np.where(find.log_weights > -np.inf, power * find.log_weights, -np.inf)), None, rng
            )
        mixture = mixture.blended(own, 1 / count) if mixture else own
    return mixture
