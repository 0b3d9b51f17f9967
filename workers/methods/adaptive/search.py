"""Find where an integrand's mass is, and fit normal mixtures to it.

Each additive part of each integrand is followed on its own, so a needle cannot hide under a broad part. A search
repeats: draw from the mixture q, flatten the weights to (f / q)^b until enough of them count, and refit
(population Monte Carlo; Cappé et al. 2008, with the flattening of Koblents and Míguez 2015).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from workers.arrays import Floats
from workers.inference.mixture import Component, Mixture, log_standard_normal
from workers.inference.mixture_fit import fit_component, fit_mixture, refit_mixture
from workers.language import Evaluator
from workers.methods.adaptive.proposals import Sample, locate
from workers.methods.density.peaks import missed_peaks
from workers.stats.weights import Weights
from workers.targets.density import Surface
from workers.targets.integrand import Integrand
from workers.targets.space import Points, Space

_MOST_ROUNDS = 120
_RARE_SPREAD = 5.0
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
    components: int
    """The most that one search may fit."""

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
    movable: bool = True
    """Whether a mixture fitted to the sample in another chart would do as well."""


def guided(guide: Evaluator, points: Points) -> Floats:
    logs = guide.program(points.values)[0] + points.log_weight
    return np.where(logs < np.inf, logs, -np.inf)


def draw(model: Integrand, mixture: Mixture, natural: bool, count: int, rng: np.random.Generator) -> Sample:
    coordinates = mixture.draw(count, rng)
    return Sample(model, natural, coordinates, mixture.log_density(coordinates))


def find_parts(model: Integrand, known: list[Sample], budget: Budget, rng: np.random.Generator) -> list[Find]:
    """A find for each narrow part, and one for all those that `known[0]`, a sample of latent normals, shows well."""
    first, finds, broad = known[0], list[Find](), []
    for part in model.parts:
        guide = Evaluator([part])
        weights = [Weights(guided(guide, sample.points)) for sample in (first, *(find.sample for find in finds))]
        if weights[0].ess >= _COVERED * budget.batch:
            broad.append(weights[0].normalised)
        elif max(each.ess for each in weights) < _COVERED * budget.batch and budget.nanoseconds > 0:
            start = _first_signs(guide, first, budget, rng)
            finds += _follow(guide, start, known, budget, rng) if start else []
    return [*finds, Find(first, np.log(np.sum(broad, axis=0)))] if broad else finds


def rare_outcomes(model: Integrand, count: int, rng: np.random.Generator) -> tuple[Sample, Floats] | None:
    """A sample in which one discrete axis at a time is far wider, and each point's farthest such coordinate.

    An outcome of tiny probability and huge value gives no slope to follow, and no other sign of itself.
    """
    space = model.space
    sizes = [math.prod(shape) for shape in space.shapes.values()]
    axes = np.flatnonzero(np.repeat([space.measures[name].discrete for name in space.shapes], sizes))
    if not len(axes):
        return None
    latent = rng.standard_normal((space.dimension, count))
    latent[rng.choice(axes, count), np.arange(count)] *= _RARE_SPREAD
    log_ratios = latent[axes] ** 2 * (1 - _RARE_SPREAD**-2) / 2 - math.log(_RARE_SPREAD * len(axes))
    log_density = log_standard_normal(latent) + np.logaddexp.reduce(log_ratios, axis=0)
    return Sample(model, False, latent, log_density), np.abs(latent[axes]).max(axis=0)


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


def _follow(
    guide: Evaluator, sample: Sample, known: list[Sample], budget: Budget, rng: np.random.Generator
) -> list[Find]:
    model, dimension = sample.model, sample.model.space.dimension
    mixture, seen, settled = None, [*known[::-1]], 0
    best: tuple[float, Find] | None = None
    for round_number in range(_MOST_ROUNDS):
        logs = guided(guide, sample.points)
        alive = np.flatnonzero(logs > -np.inf)
        if not len(alive):
            break
        weights = Weights(logs).flattened(min(0.8, max(0.2, (100 + 12 * dimension) / len(alive))))
        seen += [sample] if round_number in (1, 2, 4) else []
        natural = None if sample.natural else sample.seen_in(True)
        if natural and _fit(natural, weights) > _fit(sample, weights) + _CHART_ADVANTAGE:
            sample, mixture, best = natural, None, None
        mixture = _fitted(sample, weights, mixture, budget.components if round_number % 2 else 1, rng)
        efficiency = Weights(logs).ess / len(logs)
        if best is None or efficiency >= best[0] or best[0] < 0.02:
            best = efficiency, Find(sample, logs, mixture)
        settled += efficiency > 0.02
        if efficiency > 0.6 or settled > 3 or not budget.spend(budget.batch * (1 + len(mixture.components) // 2)):
            break
        sample = draw(model, replace(mixture, degrees=4.0 + 2 * dimension), sample.natural, budget.batch, rng)
    if best is None:
        return []
    return [best[1], *_peaks_passed_by(guide, best[1], seen, budget, rng)]


def _fit(sample: Sample, weights: Weights) -> float:
    """The mean log ratio of one fitted normal law to the sample's own density, which any chart can be judged by."""
    component = fit_component(sample.coordinates, weights.normalised, weights.ess)
    return -component.log_volume - float(weights.average(sample.log_density[None])[0])


def _fitted(sample: Sample, weights: Weights, previous: Mixture | None, most: int, rng: np.random.Generator) -> Mixture:
    points = sample.coordinates
    if weights.ess < 4 + 1.5 * len(points):
        # Too few points to measure a width: close in on them gradually.
        centre = weights.average(points)
        spread = np.median(np.abs(points - np.median(points, axis=1, keepdims=True)), axis=1)
        own = np.sqrt(weights.average((points - centre[:, None]) ** 2))
        return Mixture((Component.upright(centre, np.maximum(own, 0.3 * spread + 1e-100)),), np.ones(1))
    if previous and most == 1:
        return refit_mixture(previous, points, weights)
    return fit_mixture(points, weights, rng, most, start=previous)


class _Chart:
    """Just enough of a chart to climb in."""

    cost = 0.0

    def __init__(self, space: Space, natural: bool) -> None:
        self.space, self.natural = space, natural

    def locate(self, points: Floats) -> tuple[Points, Floats]:
        return locate(self.space, self.natural, points), np.zeros(points.shape[1])


def _peaks_passed_by(
    guide: Evaluator, find: Find, seen: list[Sample], budget: Budget, rng: np.random.Generator
) -> list[Find]:
    """Climb to any peak that the mixture does not explain, from the points `seen` that it explains worst."""
    model, natural, space = find.sample.model, find.sample.natural, find.sample.model.space
    log_size = Weights(find.log_weights).log_mean
    if not find.mixture or not math.isfinite(log_size):
        return []
    starts = []
    for sample in filter(None, (each.seen_in(natural) for each in seen)):
        heights = guided(guide, sample.points) + sample.log_density
        surprises = heights - find.mixture.log_density(sample.coordinates) - log_size
        odd = np.flatnonzero(surprises > 3)
        chosen = [*odd[np.argsort(-heights[odd])[:6]], *odd[np.argsort(-surprises[odd])[:3]], *odd[:3]]
        starts.append(sample.coordinates[:, np.unique(chosen).astype(int)])
    points = np.hstack(starts)[:, : max(4, 256 // space.dimension)]
    if not points.size or not budget.spend(100 * points.size):
        return []
    surface = Surface(_Chart(space, natural), space.dimension, guide)  # type: ignore[arg-type]
    if not (peaks := missed_peaks(surface, points, find.mixture, log_size)):
        return []
    peaks = Mixture(
        peaks.components[: budget.components],
        peaks.shares[: budget.components] / peaks.shares[: budget.components].sum(),
    )
    sample = draw(model, peaks.widened(1.2), natural, budget.batch, rng)
    return [Find(sample, guided(guide, sample.points), peaks)]


def combined(finds: list[Find], natural: bool, rng: np.random.Generator) -> Mixture | None:
    """One mixture over all the finds, with equal shares for each, or None if one cannot be seen in this chart."""
    mixture = None
    for count, find in enumerate(finds, 1):
        sample, own = find.sample.seen_in(natural), find.mixture
        if sample is None or (sample is not find.sample and not find.movable):
            return None
        if own is None or sample is not find.sample:
            weights = Weights(find.log_weights).flattened(0.05)
            own = _fitted(sample, weights, None, 2 * len(own.shares) if own else 4, rng) if weights.ess else None
        if own:
            mixture = mixture.blended(own, 1 / count) if mixture else own
    return mixture
