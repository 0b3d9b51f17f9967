"""The pilot of an event: independent ways to find it, each of which succeeds where another fails.

Levels follow each branch's margins, which may be flat or may lead the wrong way. Widening needs no margin: it draws
from N(0, s²) with s large enough to hit the event, and tempers s back to 1 inside it, but it misses small regions.
Hints lead to the peaks of sub-expressions, such as a far component of a mixture.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from workers.arrays import Floats
from workers.core import cost
from workers.core.phase import Phase
from workers.core.records import Record
from workers.inference.annealing import Annealing, AnnealingSettings
from workers.inference.kernels import CrankNicolson
from workers.inference.levels import Level, Levels, LevelSearch
from workers.inference.mixture import Mixture
from workers.inference.modes import ModeSettings, find_modes
from workers.inference.rounds import Round
from workers.inference.smc import final_population
from workers.targets.event import Event, Score, Widened


class PilotSettings(Record):
    """How far the searches go. Budgets are in full chunks of work."""

    smallest_log_probability: float = -640.0
    """Normal coordinates are accurate to about here."""
    negligible: float = 20.0
    """Nats under the likeliest branch from which another is of no account."""
    level_budget: float = 50.0
    spreads: tuple[float, ...] = (1.4, 2.0, 3.0, 4.5, 7.0, 11.0, 17.0)
    hits_wanted: int = 200
    """Widening takes the narrowest spread that gives so many."""
    eager_dimensions: int = 250
    """Tempering the spread takes √dimension steps, so in more dimensions than this it waits for a reason."""
    annealing: AnnealingSettings = AnnealingSettings(most_steps=150, sweeps=6, fits=1)
    chains: int = 500


PILOT = PilotSettings()


class Region(Record):
    """Points roughly from the normal law inside the event or a part of it, with the probability each stands for."""

    points: Floats
    log_masses: Floats

    @property
    def log_probability(self) -> float:
        return float(np.logaddexp.reduce(self.log_masses))


class Branch(Record):
    """One way in which the event can happen, as far as levels could follow it."""

    index: int
    scales: Floats
    """Of its margins."""
    levels: Levels
    log_reached: float
    """The log probability of the highest level that was reached."""
    region: Region | None


class EventSearch(Record):
    """What the pilot has found."""

    rate: float
    """The share of plain draws that met the event."""
    spread: float
    wide_hits: Floats
    """Independent points in the event, from N(0, `spread`²)."""
    log_wide_rate: float
    others: tuple[Region, ...] = ()
    """From widening and from hints."""
    branches: tuple[Branch, ...] = ()

    @property
    def regions(self) -> list[Region]:
        return [branch.region for branch in self.branches if branch.region]

    @property
    def samples(self) -> list[Region]:
        """One from each way that found the event."""
        parts = self.regions
        joined = parts and [Region(np.hstack([p.points for p in parts]), np.hstack([p.log_masses for p in parts]))]
        return [*joined, *self.others]

    @property
    def log_probability(self) -> float:
        return max((region.log_probability for region in (*self.regions, *self.others)), default=-math.inf)


class EventPlan(Record):
    """What a method asks of the pilot, and does with its findings."""

    def event(self, model: Event) -> Event:
        """What is searched for."""
        return model

    def without_search(self, model: Event, rate: float) -> Phase[Event, Any] | None:
        """What to do instead, if this share of plain draws met the event."""
        return None

    def after(self, model: Event, search: EventSearch) -> Phase[Event, Any]:
        raise NotImplementedError


class _Stage(Round[Event]):
    plan: EventPlan

    def stage(self, model: Event) -> str:
        return "searching for the event"

    def cost(self, model: Event) -> float:
        return 5e4 * (model.cost + 15 * model.dimension + 50)


class EventPilot(_Stage):
    """Counts plain hits, and then widens the normal law until it meets the event."""

    def learn(self, model: Event, parts: Sequence[Any], rng: np.random.Generator) -> Phase[Event, Any]:
        event, each = self.plan.event(model), model.cost + 10 * model.dimension
        rate = float(event.inside(event.transform.draw(cost.affordable(each, 1 / 3, 500, 4000), rng)).mean())
        if instead := self.plan.without_search(model, rate):
            return instead
        normals, trials = event.transform.draw(cost.affordable(each, 1 / 6, 2000, 20_000), rng), []
        for spread in PILOT.spreads:
            trials.append((spread, spread * normals[:, event.inside(spread * normals, strict=False)]))
            if trials[-1][1].shape[1] >= PILOT.hits_wanted:
                break
        spread, hits = max(trials, key=lambda trial: trial[1].shape[1])
        search = EventSearch(rate, spread, hits[:, :2000], float(np.log(hits.shape[1] / normals.shape[1])))
        return _Climbing(
            self.plan, _narrowed(event, search, rng) if event.dimension <= PILOT.eager_dimensions else search
        )


class _Climbing(_Stage):
    """Levels for the branches that are left. Until something is found, there is no telling which are negligible, so
    they go one at a time."""

    search: EventSearch

    def parts(self, model: Event) -> int:
        left = len(self.plan.event(model).branches) - len(self.search.branches)
        return left if self.search.samples else 1

    def cost(self, model: Event) -> float:
        return self.parts(model) * super().cost(model)

    def explore(self, model: Event, part: int, rng: np.random.Generator) -> Branch:
        log_floor = max(self.search.log_probability - PILOT.negligible, PILOT.smallest_log_probability)
        return _climbed(self.plan.event(model), len(self.search.branches) + part, log_floor, rng)

    def learn(self, model: Event, parts: Sequence[Branch], rng: np.random.Generator) -> Phase[Event, Any]:
        event, search = self.plan.event(model), replace(self.search, branches=(*self.search.branches, *parts))
        if len(search.branches) < len(event.branches):
            return replace(self, search=search)
        # One flat face with the probability found would be hit about this often.
        expected = log_ndtr(ndtri_exp(min(search.log_probability, 0.0)) / search.spread)
        unexplained = search.log_wide_rate > expected + 0.7 or len(search.regions) < len(search.branches)
        if event.dimension > PILOT.eager_dimensions and unexplained:
            search = _narrowed(event, search, rng)
        search = _hinted(event, search, rng)
        least = max(search.log_probability - PILOT.negligible, PILOT.smallest_log_probability)
        return self.plan.after(
            model, replace(search, branches=tuple(b for b in search.branches if b.log_reached > least))
        )


def _climbed(event: Event, index: int, log_floor: float, rng: np.random.Generator) -> Branch:
    each = event.branches[index].cost + 15 * event.dimension
    size, scales = (
        cost.affordable(each, 1 / 6, 1500, 4000),
        margin_scales(event.margins(index, event.transform.draw(500, rng))[1]),
    )
    # A level takes the probability down by about two nats.
    affordable = -2 * cost.affordable(each * size * len(event.branches), PILOT.level_budget, 50)
    score = Score(event, index, scales, strict=False)
    search = LevelSearch(score, CrankNicolson(np.ones(event.dimension)), max(log_floor, affordable))
    particles, weights = final_population(search, size, rng, ess_threshold=1)
    branch = Branch(index, scales, search.found, weights.log_mean, None)
    if search.heights[-1] < math.inf:
        return branch
    inside, kernel, kept = Level(score, height=math.inf), search.kernel, []
    particles = particles.take(weights.ancestors(PILOT.chains, rng))
    for _ in range(4):
        chain = kernel.fitted(inside, particles, rng).sweeps(inside, particles, rng, tuning=True)
        sweep = next(islice(chain, PILOT.annealing.sweeps - 1, None))
        particles, kernel = sweep.particles, sweep.kernel
        kept.append(particles.points)
    points = np.hstack(kept[1:])
    # An equation between continuous quantities is met by rounding alone, which a slight nudge undoes.
    if event.inside(points * (1 + 1e-13 * rng.standard_normal(points.shape)), strict=False).mean() < 0.5:
        return replace(branch, log_reached=-math.inf)
    return replace(
        branch, region=Region(points, event.log_shares(points) + weights.log_mean - math.log(points.shape[1]))
    )


def margin_scales(margins: Floats) -> Floats:
    """How much each margin varies, so that `x > 5 and 1000 * y > 5000` is approached evenly."""
    scales = np.ones(len(margins))
    for row, margin in enumerate(margins if len(margins) > 1 else ()):
        if len(finite := margin[np.isfinite(margin)]):
            low, high = np.quantile(finite, [0.1, 0.9])
            scales[row] = high - low or np.ptp(finite) or 1.0
    return scales


def _narrowed(event: Event, search: EventSearch, rng: np.random.Generator) -> EventSearch:
    """With the region that the wide hits lead to as their spread is tempered back to 1."""
    if not (hits := search.wide_hits).size:
        return search
    target, size = Widened(event, search.spread), 3 * PILOT.chains if event.dimension <= 40 else PILOT.chains
    kernel = CrankNicolson(np.ones(event.dimension), reference_spread=search.spread)
    particles = target.evaluate(hits[:, np.arange(size) % hits.shape[1]])
    state = Annealing.start(PILOT.annealing, particles, np.full(size, search.log_wide_rate), [kernel], rng)
    state = replace(state, correlation=1.0)  # The hits are few, so their copies move apart first.
    while not state.finished:
        state = state.advanced(target, rng)
    points = state.swept(target, rng).particles.points
    region = Region(points, event.log_measure(points) + state.log_z - math.log(size))
    return replace(search, others=(*search.others, region))


def _hinted(event: Event, search: EventSearch, rng: np.random.Generator) -> EventSearch:
    """With the regions around any hinted points that lie in the event."""
    standard, settings = Mixture.standard(event.dimension), ModeSettings(surprise=-math.inf, least_chance=1.0, rounds=1)
    if not (modes := find_modes(event, np.empty((event.dimension, 0)), standard, -math.inf, settings, rng).mixture):
        return search
    sample = replace(modes.widened(2.0), degrees=3.0).sample(event, 8 * PILOT.chains, rng, strict=False)
    if sample.weights.log_mean < search.log_probability - PILOT.negligible or not sample.weights.ess:
        return search
    points = sample.points[:, sample.weights.ancestors(PILOT.chains, rng)]
    region = Region(points, np.full(PILOT.chains, sample.weights.log_mean - math.log(PILOT.chains)))
    return replace(search, others=(*search.others, region))
