"""The cross-entropy method with a normal mixture (Rubinstein 1997; Kurtz and Song 2013).

The ideal proposal is the normal law inside the event. A mixture q is fitted to the searches' samples of it, and
refitted to its own weighted hits, which minimises the cross-entropy. Frozen, it gives P = mean(1[z in event] φ(z) /
q(z)). A fit alone is too thin across the event's edge for a finite variance, so unit normals stand behind it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from workers.arrays import Floats
from workers.core.records import Record
from workers.inference.mixture import Component, Mixture, log_standard_normal
from workers.inference.mixture_fit import fit_mixture, refit_mixture
from workers.methods.events.design_points import design_mixture
from workers.methods.events.search import Find, Survey
from workers.methods.events.tilts import Tilts, fit_tilts
from workers.stats.blind_spots import BlindSpots
from workers.stats.weights import Weights
from workers.targets.event import Event

_ROUNDS = 4
_FULL_COVARIANCE_DIMENSIONS = 120
_FEW_DIMENSIONS = 12
_BLOCK_NUMBERS = 131_072
_WORTH = 0.25
"""Of a search's point, against an independent one."""


class Fitted(Record):
    """A proposal, with what a trial of it showed."""

    mixture: Mixture | Tilts
    log_probability: float
    relative_error: float
    efficiency: float
    """1 / (1 + the relative variance of a term): the lower of what its own draws and the searches' points show."""
    blind_spots: tuple[BlindSpots, ...]

    @property
    def log_floor(self) -> float:
        """An unbiased estimate is rarely far above the truth, however rough it is."""
        margin = 5 * self.relative_error
        return self.log_probability - (8.0 if margin > 0.9 else -math.log1p(-margin))

    def speed(self, event: Event) -> float:
        return self.efficiency / (self.mixture.cost + event.cost)


def weighted_hits(
    event: Event, mixture: Mixture | Tilts, count: int, log_probability: float, rng: np.random.Generator
) -> Iterator[tuple[Floats, Floats]]:
    """Blocks of draws with their log weights, which are −inf outside the event."""
    block = max(_BLOCK_NUMBERS // (event.dimension + len(mixture.components)), 8 * len(mixture.components), 512)
    for start in range(0, count, block):
        points = mixture.draw(min(block, count - start), rng)
        logs = _log_weights(mixture, points)
        # A wide component strays where no sample would ever go; a NaN there is no fault of the job.
        inside = event.inside(points, strict=logs > log_probability - 15)
        logs[~inside] = -np.inf
        if not event.proper and inside.any():
            logs[inside] += event.log_measure(points[:, inside])
        yield points, logs


def fit_proposal(event: Event, survey: Survey, rng: np.random.Generator) -> Fitted:
    """The fastest proposal of those tried; the next family is tried while none is good. Needs `survey.samples`."""
    few = event.dimension <= _FEW_DIMENSIONS
    trials: list[Fitted] = []
    for family in (_mixtures, _tilts, _shifts) if few else (_shifts, _tilts, _mixtures):
        trials += family(event, survey, rng)
        if any(trial.efficiency > (0.15 if few else 0.04) for trial in trials):
            break
    floor = max(trial.log_floor for trial in trials)
    return max(trials, key=lambda fit: (fit.log_probability + 3 * fit.relative_error >= floor, fit.speed(event)))


def _shifts(event: Event, survey: Survey, rng: np.random.Generator) -> Iterator[Fitted]:
    if shifts := design_mixture(event, survey, rng):
        yield _trial(event, shifts, survey, rng)[0]


def _tilts(event: Event, survey: Survey, rng: np.random.Generator) -> Iterator[Fitted]:
    sample = max(survey.samples, key=lambda sample: sample.log_probability)
    # A search's points are close relatives, so at first only gross differences between coordinates are believed.
    points, weights, ess, best = sample.points, Weights(sample.log_masses), 6.0, 0.0
    for tried in range(_ROUNDS + 1):
        if not (tilts := fit_tilts(event.space, points, weights, ess)):
            return
        trial, points, logs = _trial(event, tilts, survey, rng)
        yield trial
        if len(logs) < 20 or 0.02 < trial.efficiency < 1.3 * best or (tried >= 2 and trial.efficiency < 1e-3):
            return
        weights, best = _flattened(logs, event), max(best, trial.efficiency)
        ess = weights.ess


def _mixtures(event: Event, survey: Survey, rng: np.random.Generator) -> Iterator[Fitted]:
    mixture = first = _first_fit(survey, rng)
    best = 0.0
    for _ in range(_ROUNDS):
        trial, points, logs = _trial(event, _defended(mixture, first, survey), survey, rng)
        yield trial
        if len(logs) < 20 or trial.efficiency > 0.3 or 0.02 < trial.efficiency < 1.3 * best:
            return
        weights, best = _flattened(logs, event), max(best, trial.efficiency)
        if event.dimension > _FULL_COVARIANCE_DIMENSIONS:
            mixture = _upright_refit(mixture, points, weights)
        elif event.dimension > _FEW_DIMENSIONS:
            mixture = refit_mixture(mixture, points, weights)
        else:
            mixture = fit_mixture(points, weights, rng, start=mixture)


def _flattened(logs: Floats, event: Event) -> Weights:
    return Weights(logs).flattened(min(0.5, (100 + 3 * event.dimension) / len(logs)))


def _log_weights(mixture: Mixture | Tilts, points: Floats) -> Floats:
    return log_standard_normal(points) - mixture.log_density(points)


def _first_fit(survey: Survey, rng: np.random.Generator) -> Mixture:
    """Components for each branch, then for whatever widening found that those leave out."""
    finds, wide = survey.finds, survey.by_widening
    parts = [_fit(find, rng) for find in finds]
    if wide and finds:
        log_total = survey.samples[0].log_probability
        missed = _log_weights(_defended(_joined(parts, finds), None, survey), wide.points) > log_total + 3.5
        wide = Find(wide.points[:, missed], wide.log_masses[missed]) if missed.any() else None
    return _joined([*parts, _fit(wide, rng)], [*finds, wide]) if wide else _joined(parts, finds)


def _fit(find: Find, rng: np.random.Generator) -> Mixture:
    dimension, count = find.points.shape
    if count < 40:
        chosen = find.points[:, :: math.ceil(count / 4)].T
        units = tuple(Component.upright(centre, np.ones(dimension)) for centre in chosen)
        return Mixture(units, np.full(len(units), 1 / len(units)))
    if dimension > _FULL_COVARIANCE_DIMENSIONS:
        return Mixture((_upright(find.points, np.full(count, 1 / count), count * _WORTH**2),), np.ones(1))
    return fit_mixture(
        find.points, Weights(np.zeros(count)), rng, 32 if dimension <= _FEW_DIMENSIONS else 8, count * _WORTH
    )


def _joined(parts: list[Mixture], finds: list[Find]) -> Mixture:
    # The searches' probabilities are rough, so unlikely parts get more than their share.
    shares = Weights(0.7 * np.array([find.log_probability for find in finds])).normalised
    kept = [(part, share) for part, share in zip(parts, shares, strict=True) if share > 1e-5]
    shares = np.hstack([part.shares * share for part, share in kept])
    return Mixture(tuple(component for part, _ in kept for component in part.components), shares / shares.sum())


def _defended(mixture: Mixture, first: Mixture | None, survey: Survey) -> Mixture:
    """With unit normals behind it, the `first` fit for regions that refitting starved, and a wide normal for all."""

    def units(fit: Mixture) -> Mixture:
        return replace(
            fit, components=tuple(Component.upright(c.centre, np.ones(fit.dimension)) for c in fit.components)
        )

    defended = mixture.blended(units(mixture), 0.25)
    if first and first is not mixture and len(first.components) > 1:
        defended = defended.blended(first.widened(1.2) if mixture.dimension <= _FEW_DIMENSIONS else units(first), 0.1)
    if mixture.dimension <= _FEW_DIMENSIONS:
        spread = math.sqrt(1 + np.mean(survey.samples[0].points ** 2))
        defended = defended.blended(Mixture.standard(mixture.dimension).widened(spread), 0.05)
        # Unit normals hardly ever hit a thin region, so there the fit's own tails must be long enough.
        defended = replace(defended, degrees=5.0 + mixture.dimension)
    return defended


def _trial(
    event: Event, mixture: Mixture | Tilts, survey: Survey, rng: np.random.Generator
) -> tuple[Fitted, Floats, Floats]:
    """The verdict on a proposal, and its hits with their log weights."""
    count = int(min(4000 + 60 * event.dimension, 6e6 / event.dimension, max(1000, 3e8 / event.cost)))
    guess = max(sample.log_probability for sample in survey.samples)
    blocks = list(weighted_hits(event, mixture, count, guess, rng))
    weights = Weights(np.hstack([logs for _, logs in blocks]))
    efficiency, blind_spots = weights.ess / count, []
    for sample in survey.samples:
        terms = _log_weights(mixture, sample.points) + event.log_measure(sample.points)
        blind_spots.append(BlindSpots.of(terms, sample.log_masses))
        # E_q[w²] is the integral of w over the event.
        log_square = np.logaddexp.reduce(terms + sample.log_masses)
        log_ratio = weights.log_mean + max(weights.log_mean, sample.log_probability) - log_square
        efficiency = min(efficiency, math.exp(min(0.0, log_ratio)))
    error = math.sqrt(max(0.0, 1 / weights.ess - 1 / count)) if weights.ess else math.inf
    hits = np.hstack([points[:, logs > -np.inf] for points, logs in blocks])
    trial = Fitted(mixture, weights.log_mean, error, efficiency, tuple(blind_spots))
    return trial, hits, weights.logs[weights.logs > -np.inf]


def _upright_refit(mixture: Mixture, points: Floats, weights: Weights) -> Mixture:
    parts = [row for row in mixture.explain(mixture.distances(points))[1] * weights.normalised if row.sum() > 1e-4]
    components = tuple(_upright(points, row / row.sum(), row.sum() ** 2 / (row @ row)) for row in parts)
    shares = np.sum(parts, axis=1)
    return Mixture(components, shares / shares.sum())


def _upright(points: Floats, weights: Floats, ess: float) -> Component:
    """For many dimensions, where noise in each mean and spread would add up to a useless proposal."""
    centre = points @ weights
    log_spreads = np.log((points - centre[:, None]) ** 2 @ weights + 1e-300) / 2
    return Component.upright(_denoised(centre, 1 / ess), np.exp(_denoised(log_spreads, 0.5 / ess)))


def _denoised(figures: Floats, noise: float) -> Floats:
    """Shrink the bulk towards its mean by as much as `noise`, a variance, explains (James and Stein 1961)."""
    offsets = figures - np.median(figures)
    bulk = np.abs(offsets) <= 6 * np.median(np.abs(offsets))
    middle, variance = figures[bulk].mean(), figures[bulk].var() + 1e-300
    return np.where(bulk, middle + (figures - middle) * max(0.0, 1 - 1.3 * noise / variance), figures)
