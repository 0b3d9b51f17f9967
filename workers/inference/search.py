"""Find where a target's mass is, and fit a normal mixture to it. The target need offer only values.

`follow` adapts a mixture from the standard normal to the bulk of the mass. `complete` then climbs from the points that
this mixture explains worst, and from the target's hints, to any modes that it passed by.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from workers.arrays import Floats
from workers.core import cost
from workers.core.records import Record
from workers.inference.adaptation import Adaptation, AdaptationSettings
from workers.inference.mixture import Component, Mixture
from workers.inference.mixture_fit import component_with, fit_mixture, refit_mixture
from workers.inference.modes import ModeSettings, find_modes
from workers.inference.proposal import Sample
from workers.targets.formula import FormulaTarget
from workers.targets.target import Target
from workers.targets.transforms import SpaceTransform

_WIDENINGS = (1.5, 2.0, 3.0, 8.0)
_MOST_REFINED_MODES, _GOOD_LAPLACE = 16, 0.3


class SearchSettings(Record):
    """How large a search is."""

    batch: int = 2048
    """Draws a round."""
    budget: float = 20.0
    """In full chunks of work."""
    components: int = 8
    """The most that one fit may have."""
    rounds_to_climb: int = 6
    """Tempering crawls along a thin ridge. So after so many rounds with a few weights holding all, a climb is tried."""

    def rounds(self, target: Target) -> int:
        return cost.affordable(2 * self.batch * (target.cost + 40 * target.dimension + 100), self.budget, 2, 120)


class Mass(Record):
    """A mixture that covers the mass that is known, and the rough log of that mass."""

    mixture: Mixture
    log_z: float
    seen: Floats
    """Points met on the way, from which to look for more."""
    moved: bool = False
    """Whether it is in the other coordinates that `follow` was offered."""
    modes: tuple[Component, ...] = ()
    """Those that were found by climbing."""
    unsettled: str = ""
    """A sentence that says why more mass is likely to exist, if it is."""


def follow(
    target: Target, settings: SearchSettings, rng: np.random.Generator, other: FormulaTarget | None = None
) -> Mass:
    """Adapt a mixture to the target. If it must climb, it moves to `other`, the same in other coordinates."""
    rules = AdaptationSettings(settings.rounds(target), good_efficiency=0.6, patience=2, progress=0.7)
    state, moved = Adaptation.start(rules, _first_signs(target, settings, rng)), False
    samples: list[Sample] = []

    def draw(mixture: Mixture) -> Sample:
        # The first draws must hit a support that is perhaps tiny.
        count = settings.batch * (1 if samples or mixture.components[0].scales[0] == 1 else 4)
        samples.append(mixture.sample(target, count, rng, strict=False))
        return samples[-1]

    def fit(mixture: Mixture, sample: Sample) -> Mixture | None:
        return refit(mixture, sample, settings.components if state.rounds % 2 else 1, rng)

    while not state.finished:
        state = state.step(draw, fit)
        if state.rounds == settings.rounds_to_climb and state.best.efficiency <= rules.measurable_efficiency:
            elsewhere = other if isinstance(target, FormulaTarget) else None
            if climbed := _climbed(target, elsewhere, state, samples, settings, rng):
                (summits, samples), target, moved = climbed, elsewhere or target, bool(elsewhere)
                state = replace(Adaptation.start(rules, summits), rounds=state.rounds)
    earliest = [sample.points for sample in (*samples[:3], *samples[4:5])]
    return Mass(state.best.proposal, state.best.log_z, np.hstack(earliest), moved)


def _climbed(
    target: Target,
    other: FormulaTarget | None,
    state: Adaptation[Mixture],
    samples: list[Sample],
    settings: SearchSettings,
    rng: np.random.Generator,
) -> tuple[Mixture, list[Sample]] | None:
    """Laplace approximations at the summits above the mixture, if they make a usable proposal. They and the samples are
    in the `other` coordinates if there are any."""
    known = state.proposal
    if other and isinstance(target, FormulaTarget):
        known = carry_mixture(known, target.transform, other.transform)
        points = (other.transform.coordinates(target.transform.locate(each.points)[0].values) for each in samples)
        samples, target = [replace(each, points=x) for each, x in zip(samples, points, strict=True)], other
    if not (modes := find_modes(target, known.centres, known, -math.inf, ModeSettings(rounds=1), rng).mixture):
        return None
    start = modes.long_tailed()
    trial = start.sample(target, settings.batch, rng, strict=False)
    usable = trial.efficiency > state.settings.measurable_efficiency and trial.weights.log_mean >= state.log_z_bound
    return (start, samples) if usable else None


def refit(mixture: Mixture, sample: Sample, most: int, rng: np.random.Generator) -> Mixture | None:
    """A Student t mixture for a sample's tempered weights. With `most` of 1, the components are only adjusted."""
    points, alive = sample.points, max(1, int((sample.log_weights > -np.inf).sum()))
    weights = sample.weights.tempered(min(0.8, max(0.2, (100 + 12 * len(points)) / alive)))
    if not weights.ess:
        return None
    if weights.ess < 4 + 1.5 * len(points):
        # Too few points to measure a width: close in on them gradually.
        centre = weights.average(points)
        spread = np.median(np.abs(points - np.median(points, axis=1, keepdims=True)), axis=1)
        own = np.sqrt(weights.average((points - centre[:, None]) ** 2))
        mixture = Mixture.of(Component.upright(centre, np.maximum(own, 0.3 * spread + 1e-100)))
    elif most == 1:
        mixture = refit_mixture(mixture, points, weights)
    else:
        mixture = fit_mixture(points, weights, rng, most, start=mixture)
    return mixture.long_tailed()


def complete(
    target: Target, mass: Mass, settings: SearchSettings, modes: ModeSettings, rng: np.random.Generator
) -> Mass:
    """`mass` with the modes that it does not explain. They get half of the mixture, whatever they weigh."""
    known, log_z = mass.mixture, mass.log_z
    heights = target.value(mass.seen) if mass.seen.size else np.empty(0)
    surprises = np.fmax(heights - known.log_density(mass.seen) - log_z, -np.inf)
    odd, each = np.flatnonzero(surprises > modes.surprise), max(2, 64 // target.dimension)
    chosen = [*odd[np.argsort(-heights[odd])[: 2 * each]], *odd[np.argsort(-surprises[odd])[:each]], *odd[:each]]
    found = find_modes(target, mass.seen[:, np.unique(chosen).astype(int)], known, log_z, modes, rng)
    if not found.mixture:
        return replace(mass, unsettled=found.unsettled)

    def draw(mixture: Mixture) -> Sample:
        sample = mixture.sample(target, settings.batch, rng, strict=False)
        explained = known.log_density(sample.points) + log_z + 1 - mixture.log_density(sample.points)
        return Sample(sample.points, np.where(sample.log_weights > explained, sample.log_weights, -np.inf))

    # Laplace's approximation is poor on a ring or a plateau, so a few modes are adapted to the mass that is left.
    rounds = settings.rounds(target) // 4 if len(found.mixture.shares) <= _MOST_REFINED_MODES else 1
    rules = AdaptationSettings(rounds, _GOOD_LAPLACE, patience=2)
    first = found.mixture.blended(
        found.mixture.widened(1 + 6 / target.dimension), 0.3
    )  # Wider draws show what it lacks.
    state = Adaptation.start(rules, first)
    best = state.run(draw, lambda mixture, sample: refit(mixture, sample, 2 * settings.components, rng)).best
    added = found.mixture if best.proposal is first else best.proposal.blended(found.mixture, 0.2)
    mixture = known.blended(added, 0.5) if log_z > -math.inf else added
    log_z = float(np.logaddexp(log_z, best.log_z))
    return Mass(mixture, log_z, mass.seen, mass.moved, mass.modes + found.mixture.components, found.unsettled)


def carry_mixture(mixture: Mixture, source: SpaceTransform, destination: SpaceTransform) -> Mixture:
    """The mixture in other coordinates, taking the map between them as linear across each component."""
    dimension = mixture.dimension
    offsets = np.hstack([np.zeros((dimension, 1)), np.eye(dimension), -np.eye(dimension)])
    components = []
    for component in mixture.components:
        points = destination.coordinates(source.locate(component.place(offsets))[0].values)
        axes = (points[:, 1 : dimension + 1] - points[:, dimension + 1 :]) / 2
        components.append(component_with(points[:, 0], axes @ axes.T))
    return replace(mixture, components=tuple(components))


def evenly_blended(mixtures: Sequence[Mixture]) -> Mixture:
    components = tuple(component for mixture in mixtures for component in mixture.components)
    return Mixture(components, np.hstack([each.shares for each in mixtures]) / len(mixtures), mixtures[0].degrees)


def _first_signs(target: Target, settings: SearchSettings, rng: np.random.Generator) -> Mixture:
    """The standard normal or, if its draws all miss the target, one that is wide enough to hit it."""
    standard = Mixture.standard(target.dimension)
    if (target.value(standard.draw(settings.batch // 8, rng)) > -np.inf).any():
        return standard
    wider = [standard.widened(spread) for spread in (1.0, *_WIDENINGS)]
    hits = [np.count_nonzero(target.value(each.draw(4 * settings.batch, rng)) > -np.inf) for each in wider]
    return wider[int(np.argmax(hits))]
