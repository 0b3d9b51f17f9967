"""Two independent ways to find an event, each of which succeeds where the other fails.

Levels follow each branch's margins, which may be flat or may lead the wrong way. Widening needs no margin: it draws
from N(0, s²) with s large enough to hit the event, and tempers s back to 1 inside it. It misses small regions.
"""

import math

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from workers.arrays import Floats, Ints
from workers.core.records import Record
from workers.inference.smc import final_population
from workers.inference.tempering import LadderSearch
from workers.methods.events.levels import Levels, LevelSearch, Mover, Scored
from workers.targets.event import Event

SMALLEST_LOG_PROBABILITY = -640.0
"""Normal coordinates are accurate to about here."""
NEGLIGIBLE = 20.0
"""Nats under the likeliest branch from which another is of no account."""
_SPREADS = (1.4, 2.0, 3.0, 4.5, 7.0, 11.0, 17.0)
_SEARCH_NANOSECONDS = 3e9
_HITS_WANTED = 200
_WALKERS, _SWEEPS = 500, 6
_LOW_DIMENSION, _HIGH_DIMENSION = 40, 250


class Find(Record):
    points: Floats
    """Roughly from the normal law inside the event, or inside one of its branches."""
    log_masses: Floats
    """The probability that each stands for."""

    @property
    def log_probability(self) -> float:
        return float(np.logaddexp.reduce(self.log_masses))


class Survey(Record):
    levels: tuple[Levels, ...]
    """For each branch that may matter."""
    by_levels: tuple[Find | None, ...]
    by_widening: Find | None
    wide_hits: Floats
    """Independent points in the event, from a widened normal law."""

    @property
    def finds(self) -> list[Find]:
        return [find for find in self.by_levels if find]

    @property
    def samples(self) -> list[Find]:
        """Samples of the whole event: one from each way that found it."""
        parts = self.finds
        joined = parts and [Find(np.hstack([p.points for p in parts]), np.hstack([p.log_masses for p in parts]))]
        return [*joined, *([self.by_widening] if self.by_widening else [])]


def survey(event: Event, rng: np.random.Generator) -> Survey:
    spread, hits, log_rate = _wide_hits(event, rng)
    # Tempering the spread takes √dimension rungs, so in very many dimensions it waits for a reason.
    eager = event.dimension <= _HIGH_DIMENSION
    widened = _narrowed(event, spread, hits, log_rate, rng) if eager else None
    best, searches = widened.log_probability if widened else -math.inf, []
    for branch in range(len(event.branches)):
        searches.append(_climb(event, branch, best - NEGLIGIBLE, rng))
        best = max(best, find.log_probability if (find := searches[-1][1]) else best)
    # One flat face with the probability found would be hit about this often.
    surprising = log_rate > log_ndtr(ndtri_exp(min(best, 0.0)) / spread) + 0.7
    if not eager and (surprising or not all(find for _, find, _ in searches)):
        widened = _narrowed(event, spread, hits, log_rate, rng)
    searches = [search for search in searches if search[2] > max(best - NEGLIGIBLE, SMALLEST_LOG_PROBABILITY)]
    return Survey(tuple(search[0] for search in searches), tuple(search[1] for search in searches), widened, hits)


def _climb(event: Event, branch: int, log_floor: float, rng: np.random.Generator) -> tuple[Levels, Find | None, float]:
    """The levels, what was found at the top, and the log probability of the highest level reached."""
    cost = event.branches[branch].cost + 15 * event.dimension
    size = int(np.clip(1e7 / cost, 1500, 4000))
    margins = event.margins(branch, rng.standard_normal((event.dimension, 500)))[1]
    # A level takes the probability down by about two nats.
    affordable = -max(2 * _SEARCH_NANOSECONDS / (cost * size * len(event.branches)), 100)
    search = LevelSearch(event, branch, _scales(margins), max(log_floor, affordable, SMALLEST_LOG_PROBABILITY))
    particles, weights = final_population(search, size, rng, ess_threshold=1)
    levels = search.found
    if search.heights[-1] < math.inf:
        return levels, None, weights.log_mean
    walkers, kept = particles.take(weights.ancestors(_WALKERS, rng)), []
    for _ in range(4):
        search.mover.fit(walkers.points)
        for _ in range(_SWEEPS):
            walkers = search.mover.step(walkers, search.score, math.inf, rng)
        kept.append(walkers.points)
    points = np.hstack(kept[1:])
    # An equation between continuous quantities is met by rounding alone, which a slight nudge undoes.
    if event.inside(points * (1 + 1e-13 * rng.standard_normal(points.shape)), strict=False).mean() < 0.5:
        return levels, None, -math.inf
    return (
        levels,
        Find(points, event.log_shares(points) + weights.log_mean - math.log(points.shape[1])),
        weights.log_mean,
    )


def _scales(margins: Floats) -> Floats:
    """How much each margin varies, so that `x > 5 and 1000 * y > 5000` is approached evenly."""
    scales = np.ones(len(margins))
    for row, margin in enumerate(margins if len(margins) > 1 else ()):
        if len(finite := margin[np.isfinite(margin)]):
            low, high = np.quantile(finite, [0.1, 0.9])
            scales[row] = high - low or np.ptp(finite) or 1.0
    return scales


def _wide_hits(event: Event, rng: np.random.Generator) -> tuple[float, Floats, float]:
    """The narrowest spread that hits the event often, or else most often; its hits; and the log of their rate."""
    count = int(np.clip(1e7 / (event.cost + 10 * event.dimension), 2000, 20_000))
    normals, trials = rng.standard_normal((event.dimension, count)), []
    for spread in _SPREADS:
        trials.append((spread, spread * normals[:, event.inside(spread * normals, strict=False)]))
        if trials[-1][1].shape[1] >= _HITS_WANTED:
            break
    spread, hits = max(trials, key=lambda trial: trial[1].shape[1])
    return spread, hits[:, :2000], float(np.log(hits.shape[1] / count))


class _Widened:
    """N(0, spread²) inside the event at power 0, and N(0, 1) inside it at power 1."""

    def __init__(self, event: Event, spread: float, hits: Floats, log_rate: float) -> None:
        self.event, self.spread, self.hits, self.log_rate = event, spread, hits, log_rate
        self.mover = Mover(np.ones(event.dimension), tuning=True)

    def start(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        points = self.hits[:, np.arange(size) % self.hits.shape[1]]
        return self.move(points, 0.0, None, rng), np.full(size, self.log_rate)

    def select(self, particles: Floats, ancestors: Ints) -> Floats:
        return particles.take(ancestors, axis=1)

    def log_likelihood(self, particles: Floats) -> Floats:
        squares = np.einsum("in,in->n", particles, particles)
        return len(particles) * math.log(self.spread) - squares * (1 - self.spread**-2) / 2

    def move(self, particles: Floats, power: float, tuning: None, rng: np.random.Generator) -> Floats:
        spread = (power + (1 - power) / self.spread**2) ** -0.5
        walkers = Scored(particles, np.ones(particles.shape[1]))
        self.mover.fit(particles, spread)
        for _ in range(_SWEEPS):
            walkers = self.mover.step(walkers, self._inside, 1.0, rng, spread)
        return walkers.points

    def _inside(self, points: Floats) -> Floats:
        return self.event.inside(points, strict=False).astype(np.float64)

    def tune(self, particles: Floats, power: float, previous: None, rng: np.random.Generator) -> tuple[Floats, None]:
        return self.move(particles, power, None, rng), None


def _narrowed(event: Event, spread: float, hits: Floats, log_rate: float, rng: np.random.Generator) -> Find | None:
    if not hits.size:
        return None
    target, size = _Widened(event, spread, hits, log_rate), 1500 if event.dimension <= _LOW_DIMENSION else _WALKERS
    points, weights = final_population(LadderSearch(target, 0.5, most_rungs=150), size, rng, 1)
    points = points.take(weights.ancestors(size, rng), axis=1)
    for _ in range(2):
        points = target.move(points, 1.0, None, rng)
    return Find(points, event.log_measure(points) + weights.log_mean - math.log(size))
