"""`cross_entropy`: importance sampling of an event from an adapted proposal (Rubinstein 1997; Kurtz and Song 2013).

The ideal proposal is the normal law inside the event. A proposal q is fitted to the pilot's samples of it, and refitted
to its own weighted hits, which minimises the cross-entropy. Frozen, it gives P = mean(1[z in event] φ(z) / q(z)).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from workers.arrays import Floats, Ints, log_standard_normal
from workers.core import cost
from workers.core.phase import Phase
from workers.core.records import Record
from workers.inference import design_points as design
from workers.inference.adaptation import Adaptation, AdaptationSettings, Trial
from workers.inference.mixture import Component, Mixture
from workers.inference.mixture_fit import fit_mixture, fit_upright, refit_mixture
from workers.inference.proposal import Proposal, Sample
from workers.inference.rounds import Round
from workers.inference.tilts import Tilts, fit_tilts
from workers.methods.importance import EVENT_ADVICE, DirectSampling
from workers.methods.pilots.event import EventPlan, EventSearch, Region
from workers.methods.tallies import Hits, as_probability
from workers.report import Report
from workers.result import Estimate
from workers.stats.blind_spots import BlindSpots
from workers.stats.weights import Weights
from workers.targets.event import Event, LeastMargin
from workers.targets.space import Points


class CrossEntropySettings(Record):
    """Efficiencies are ESS per draw."""

    adaptation: AdaptationSettings = AdaptationSettings(rounds=4, good_efficiency=0.3, progress=0.75)
    few_dimensions: int = 12
    """Up to so many, mixtures are tried first and may have many components."""
    full_covariance_dimensions: int = 120
    sufficient: tuple[float, float] = (0.15, 0.04)
    """The efficiency, in few dimensions and in many, after which no further family is tried."""
    worth: float = 0.25
    """Of a point of the pilot's chains, against an independent one."""
    excused: float = 15.0
    """A NaN is no fault of the job where the weight is so many nats under the probability."""


SETTINGS = CrossEntropySettings()


class CrossEntropyPlan(EventPlan):
    """Fits each family of proposals in turn, and samples from the fastest."""

    def after(self, model: Event, search: EventSearch) -> Phase[Event, Any]:
        return _Fitting(self, search) if search.samples else self.unfound()

    def unfound(self) -> Phase[Event, Any]:
        return DirectSampling("cross_entropy", searched=True)

    def fitted(self, model: Event, search: EventSearch, sampling: "CrossEntropy") -> Phase[Event, Any]:
        return sampling


class CrossEntropy(Phase[Event, Hits]):
    """Independent draws from the frozen proposal."""

    trial: Trial[Any]
    log_bound: float
    """A value that the trials have shown the log probability to exceed."""
    blind_spots: tuple[BlindSpots, ...]
    by_complement: bool = False
    """The event is nearly certain, so it is its complement that is sampled."""

    def speed(self, model: Event) -> float:
        """Rough precision, 1 / relative variance, for each nanosecond."""
        return self.trial.efficiency / (self.trial.proposal.cost + model.cost)

    def size(self, model: Event, position: int, room: int | None) -> int:
        return cost.chunk_size(position, self.trial.proposal.cost + model.cost + cost.TALLY, room)

    def run(self, model: Event, position: int, size: int, rng: np.random.Generator) -> Hits:
        event, proposal = model.complement if self.by_complement else model, self.trial.proposal

        def sample(count: int) -> tuple[Floats, Callable[[Ints], Points]]:
            logs = _log_ratios(proposal, points := proposal.draw(count, rng))
            terms = event.log_terms(points, logs, strict=logs > self.trial.log_z - SETTINGS.excused)
            return terms, lambda hits: event.latent.locate(points[:, hits])[0]

        hits = Hits.of(event, sample, size)
        return replace(hits, draws=None) if self.by_complement else hits

    def report(self, model: Event, tally: Hits) -> Report:
        report = tally.terms.total_summary(
            "cross_entropy", "probability", EVENT_ADVICE["cross_entropy"], self.blind_spots
        )
        proposal = self.trial.proposal
        report = report.with_figures(components=len(proposal.shares) if isinstance(proposal, Mixture) else 1)
        return _complement(report) if self.by_complement else as_probability(model, report)


def _complement(report: Report) -> Report:
    """The report of 1 − P. Its error is that of P, whose terms are judged as they are."""
    rest = report.estimates["probability"]
    low, high = rest.interval or (None, None)
    if rest.value is None or rest.std_error is None or low is None or high is None or high >= 1:
        unknown = Estimate(value=None, std_error=None, interval=None)
        return replace(report, estimates=dict.fromkeys(report.estimates, unknown))
    estimates = {
        "probability": Estimate(value=1 - rest.value, std_error=rest.std_error, interval=(1 - high, 1 - low)),
        "log_probability": Estimate(
            value=math.log1p(-rest.value),
            std_error=rest.std_error / (1 - rest.value),
            interval=(math.log1p(-high), math.log1p(-low)),
        ),
    }
    return replace(report, estimates=estimates)


class _Fitting(Round[Event]):
    """Adapts the next family of proposals."""

    plan: CrossEntropyPlan
    search: EventSearch
    tried: int = 0
    trials: tuple[Trial[Any], ...] = ()
    log_bound: float = -math.inf

    def stage(self, model: Event) -> str:
        return "fitting a proposal"

    def cost(self, model: Event) -> float:
        return 6 * _trial_size(model) * (model.cost + 50 * model.dimension + 100)

    def learn(self, model: Event, parts: Sequence[Any], rng: np.random.Generator) -> Phase[Event, Any]:
        event, search, trials, bound = self.plan.event(model), self.search, self.trials, self.log_bound
        many = event.dimension > SETTINGS.few_dimensions
        families = (_shifts, _tilts, _mixtures) if many else (_mixtures, _tilts, _shifts)
        if state := families[self.tried](event, search, rng):
            trials, bound = (*trials, state.best), max(bound, state.log_z_bound)
        if self.tried + 1 < len(families) and not any(t.efficiency > SETTINGS.sufficient[many] for t in trials):
            return replace(self, tried=self.tried + 1, trials=trials, log_bound=bound)
        best = max(trials, key=lambda t: (t.log_z >= bound, t.efficiency / (t.proposal.cost + event.cost)))
        spots = (BlindSpots.of(_log_terms(event, best.proposal, each), each.log_masses) for each in search.samples)
        return self.plan.fitted(model, search, CrossEntropy(best, bound, tuple(spots)))


def _trial_size(event: Event) -> int:
    return min(4000 + 60 * event.dimension, 6_000_000 // event.dimension, cost.affordable(event.cost, 5, 1000))


def _log_ratios(proposal: Proposal, points: Floats) -> Floats:
    return log_standard_normal(points) - proposal.log_density(points)


def _log_terms(event: Event, proposal: Proposal, region: Region) -> Floats:
    return _log_ratios(proposal, region.points) + event.log_measure(region.points)


def _sample(event: Event, search: EventSearch, proposal: Proposal, rng: np.random.Generator) -> Sample:
    sample = proposal.sample(event, _trial_size(event), rng)
    for region in search.samples:
        log_square = np.logaddexp.reduce(_log_terms(event, proposal, region) + region.log_masses)
        sample = sample.witnessed(log_square - max(sample.weights.log_mean, region.log_probability))
    return sample


def _hits(sample: Sample) -> tuple[Floats, Weights] | None:
    """The points inside, with their tempered weights, if they are enough to fit."""
    hits = sample.heaviest(len(sample.log_weights))
    dimension, count = hits.points.shape
    return (hits.points, hits.weights.tempered(min(0.5, (100 + 3 * dimension) / count))) if count >= 20 else None


def _shifts(event: Event, search: EventSearch, rng: np.random.Generator) -> Adaptation[Any] | None:
    """A unit normal at each design point: for thousands of dimensions, or hundreds of regions."""
    centres = [np.empty((event.dimension, 0))]
    for branch in search.branches:
        if not branch.region:
            continue
        margin, found = LeastMargin(event, branch.index, branch.scales), branch.region.points
        # A quick test of whether tangent planes, one or many, could account for the probability found.
        few = design.log_probabilities(design.design_points(margin, found[:, :4])).max(initial=-np.inf)
        if -math.log(10 * event.dimension) < few - branch.region.log_probability < 3:
            # With maxima and heavy tails, one variable alone usually causes the event.
            reach = 1.3 * float(np.median(np.abs(found).max(axis=0))) + 0.5
            axes = np.hstack([reach * np.eye(event.dimension), -reach * np.eye(event.dimension)])
            others = rng.permutation(np.hstack([search.wide_hits, found[:, :200]]), axis=1)
            starts = np.hstack([found[:, :4], axes[:, margin.value(axes) >= 0], others])
            centres.append(design.design_points(margin, starts[:, : 2 * design.MOST_POINTS // len(search.branches)]))
    if not (points := np.hstack(centres)).size:
        return None
    state = Adaptation.start(SETTINGS.adaptation, design.shifted_normals(points))
    return state.run(lambda each: _sample(event, search, each, rng), lambda *_: None)


def _tilts(event: Event, search: EventSearch, rng: np.random.Generator) -> Adaptation[Any] | None:
    """A separate tilt of each coordinate: for sums of skewed or discrete terms."""

    def fit(_: Tilts, sample: Sample) -> Tilts | None:
        return (hits := _hits(sample)) and fit_tilts(event.space, *hits, hits[1].ess)

    region = max(search.samples, key=lambda region: region.log_probability)
    # The pilot's points are close relatives, so at first only gross differences between coordinates are believed.
    if not (start := fit_tilts(event.space, region.points, Weights(region.log_masses), ess=6.0)):
        return None
    state = Adaptation.start(replace(SETTINGS.adaptation, rounds=5, good_efficiency=1.0), start)
    return state.run(lambda each: _sample(event, search, each, rng), fit)


def _mixtures(event: Event, search: EventSearch, rng: np.random.Generator) -> Adaptation[Any]:
    """A normal mixture: for curved regions, or several."""

    def fit(mixture: Mixture, sample: Sample) -> Mixture | None:
        if not (hits := _hits(sample)):
            return None
        if event.dimension <= SETTINGS.few_dimensions:
            return fit_mixture(*hits, rng, start=mixture)
        if event.dimension <= SETTINGS.full_covariance_dimensions:
            return refit_mixture(mixture, *hits)
        points, weights = hits
        rows = [row for row in mixture.explain(mixture.distances(points))[1] * weights.normalised if row.sum() > 1e-4]
        components = tuple(fit_upright(points, row / row.sum(), row.sum() ** 2 / (row @ row)) for row in rows)
        return Mixture(components, np.sum(rows, axis=1) / np.sum(rows))

    # Components for each branch, then for whatever the other searches found that those leave out.
    regions = search.regions
    parts = [_first_fit(region, rng) for region in regions]
    for other in search.others:
        missed = np.full(len(other.log_masses), True)
        if parts:
            known = _defended(_joined(parts, regions), None, search)
            missed = _log_ratios(known, other.points) > search.samples[0].log_probability + 3.5
        if missed.any():
            regions.append(Region(other.points[:, missed], other.log_masses[missed]))
            parts.append(_first_fit(regions[-1], rng))
    first = _joined(parts, regions)
    state = Adaptation.start(SETTINGS.adaptation, first)
    state = state.run(lambda each: _sample(event, search, _defended(each, first, search), rng), fit)
    return replace(state, best=replace(state.best, proposal=_defended(state.best.proposal, first, search)))


def _first_fit(region: Region, rng: np.random.Generator) -> Mixture:
    dimension, count = region.points.shape
    if count < 40:
        return _units(region.points[:, :: math.ceil(count / 4)])
    if dimension > SETTINGS.full_covariance_dimensions:
        return Mixture.of(fit_upright(region.points, np.full(count, 1 / count), count * SETTINGS.worth**2))
    most = 32 if dimension <= SETTINGS.few_dimensions else 8
    return fit_mixture(region.points, Weights(np.zeros(count)), rng, most, count * SETTINGS.worth)


def _joined(parts: list[Mixture], regions: list[Region]) -> Mixture:
    # The searches' probabilities are rough, so unlikely parts get more than their share.
    shares = Weights(0.7 * np.array([region.log_probability for region in regions])).normalised
    kept = [(part, share) for part, share in zip(parts, shares, strict=True) if share > 1e-5]
    shares = np.hstack([part.shares * share for part, share in kept])
    return Mixture(tuple(component for part, _ in kept for component in part.components), shares / shares.sum())


def _units(centres: Floats, shares: Floats | None = None) -> Mixture:
    components = tuple(Component.upright(centre, np.ones(len(centre))) for centre in centres.T.copy())
    return Mixture(components, np.full(len(components), 1 / len(components)) if shares is None else shares)


def _defended(mixture: Mixture, first: Mixture | None, search: EventSearch) -> Mixture:
    """A fit alone is too thin across the event's edge for a finite variance, so unit normals stand behind it. The
    `first` fit stays for regions that refitting starved, and a wide normal for all."""
    few = mixture.dimension <= SETTINGS.few_dimensions
    defended = mixture.blended(_units(mixture.centres, mixture.shares), 0.25)
    if first and first is not mixture and len(first.components) > 1:
        defended = defended.blended(first.widened(1.2) if few else _units(first.centres, first.shares), 0.1)
    if not few:
        return defended
    wide = Mixture.standard(mixture.dimension).widened(math.sqrt(1 + np.mean(search.samples[0].points ** 2)))
    # Unit normals hardly ever hit a thin region, so there the fit's own tails must be long enough.
    return replace(defended.blended(wide, 0.05), degrees=5.0 + mixture.dimension)
