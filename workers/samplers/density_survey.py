"""A pilot's look at a density in one chart: temper to the target, hunt for missed peaks, and fit a proposal."""

import math
from dataclasses import replace

import numpy as np

from workers.arrays import Floats
from workers.models.density import Cloud, Surface
from workers.records import Record
from workers.samplers.mixture_moves import DensityTarget, Moves
from workers.samplers.peaks import missed_peaks
from workers.samplers.smc import run_smc
from workers.samplers.tempering import Ladder, LadderSearch, largest_rise
from workers.stats.mixture import Mixture
from workers.stats.mixture_fit import fit_mixture
from workers.stats.weights import Weights

ESS_KEPT = 0.5
SUPPORT_SEARCH_NANOSECONDS = 1e9
CLIMB_NANOSECONDS = 3e8
REFERENCE_SHARE = 0.02
"""Of a proposal's draws come from the reference, which bounds the weights by the largest likelihood."""
PEAK_SHARE = 0.1
FITTING_ROUNDS = 5


class Proposal(Record):
    mixture: Mixture
    efficiency: float = 0.0
    """ESS per draw: the lower of what its own draws show and what the tempered particles show."""

    def draw(self, surface: Surface, count: int, rng: np.random.Generator) -> Floats:
        points = self.mixture.draw(count, rng)
        defensive = np.flatnonzero(rng.random(count) < REFERENCE_SHARE)
        if len(defensive):
            points[:, defensive] = surface.chart.draw(len(defensive), rng)
        return points

    def log_weights(self, cloud: Cloud) -> Floats:
        fitted = self.mixture.log_density(cloud.points) + math.log1p(-REFERENCE_SHARE)
        log_density = np.logaddexp(fitted, cloud.log_reference + math.log(REFERENCE_SHARE))
        return np.where(cloud.log_likelihood > -np.inf, cloud.log_target() - log_density, -np.inf)


class Survey(Record):
    surface: int
    """Its place among the model's surfaces."""
    tries: int
    ladder: Ladder
    proposal: Proposal | None
    """None if no point with any density was found."""
    log_z_floor: float
    """A value that the pilot has shown log Z to exceed."""
    log_z: float
    """The importance estimate."""
    strained: bool

    @property
    def efficiency(self) -> float:
        return self.proposal.efficiency if self.proposal and not self.strained else 0.0

    @property
    def sweeps_needed(self) -> list[float]:
        return [moves.sweeps_needed for moves in self.ladder.tunings if moves]


def survey(surface: Surface, index: int, rng: np.random.Generator) -> Survey:
    size = int(np.clip(4e6 / surface.cost, 1000, 4000))
    target = DensityTarget(surface, _tries_needed(surface, size, rng))
    search = LadderSearch(target, ESS_KEPT)
    starts = []
    for cloud, weights in run_smc(search, size, rng, ess_threshold=1):
        if weights.log_mean == -math.inf:
            return Survey(index, target.tries, search.ladder, None, -math.inf, -math.inf, False)
        starts.append(_outposts(cloud))
    cloud, moves = target.tune(cloud.take(weights.ancestors(size, rng)), 1.0, search.tunings[-1], rng)
    ladder = Ladder(np.array([*search.powers, 1.0]), (*search.tunings, moves))

    starts += [np.array([c.centre for c in tuning.mixture.components]).T for tuning in ladder.tunings[1:]]
    climbers = int(np.clip(CLIMB_NANOSECONDS / (surface.cost * 40 * (surface.dimension + 5)), 4, 128))
    spread = _far_apart(np.concatenate(starts[::-1], axis=1), climbers)
    peaks = missed_peaks(surface, spread, moves.mixture, weights.log_mean)

    proposal, log_z, floor = _fit_proposal(surface, cloud, moves, peaks, rng)
    floor = max(floor, weights.log_mean - _tempering_slack(ladder, size, target.tries))
    return Survey(index, target.tries, ladder, proposal, floor, log_z, surface.chart.strained(cloud.points))


def _tries_needed(surface: Surface, size: int, rng: np.random.Generator) -> int:
    """Draws for each particle so that a hundred or so land in the support, within a budget."""
    found, tries = 0, 0
    while found < 100 and (
        not tries or tries * size * (surface.cost + 10 * surface.dimension) < SUPPORT_SEARCH_NANOSECONDS
    ):
        found, tries = found + np.count_nonzero(surface.draw(size, rng).log_likelihood > -np.inf), tries + 1
    return tries if found else 1


def _tempering_slack(ladder: Ladder, size: int, tries: int) -> float:
    """How far the pilot's own log Ẑ may lie above the truth.

    Each rung is allowed four times the variance that perfect moves would leave. Moves that were fitted to the very
    particles they move also bias it upwards, by up to a nat for each parameter a particle.
    """
    variance = 4 * len(ladder.tunings) / size + (0.01 if tries == 1 else 0.1)
    return 5 * math.sqrt(variance) + sum(moves.mixture.parameters for moves in ladder.tunings if moves) / size


def _outposts(cloud: Cloud, count: int = 24) -> Floats:
    """The likeliest particles, and the most outlying of the likelier half: where another basin would show."""
    order = np.argsort(-cloud.log_likelihood)[: max(1, np.count_nonzero(cloud.log_likelihood > -np.inf) // 2)]
    return np.concatenate([cloud.points[:, order[:2]], _far_apart(cloud.points[:, order], count)], axis=1)


def _far_apart(points: Floats, count: int) -> Floats:
    """The first point, then again and again the one farthest from those chosen."""
    chosen, nearest = [0], np.full(points.shape[1], np.inf)
    while len(chosen) < min(count, points.shape[1]):
        offsets = points - points[:, chosen[-1], None]
        nearest = np.minimum(nearest, np.einsum("in,in->n", offsets, offsets))
        chosen.append(int(nearest.argmax()))
    return points[:, chosen]


def _fit_proposal(
    surface: Surface, tempered: Cloud, moves: Moves, peaks: Mixture | None, rng: np.random.Generator
) -> tuple[Proposal, float, float]:
    """Refit the mixture to its own weighted draws while that helps. Gives the best, its log Z, and a floor."""
    size = 3 * len(tempered.log_likelihood)
    mixture, floor = moves.mixture, -math.inf
    trials: list[tuple[Proposal, float]] = []
    for _ in range(FITTING_ROUNDS):
        if peaks:
            mixture = mixture.blended(peaks, PEAK_SHARE if trials else 0.5)
        proposal, log_mean_square = _with_best_tails(mixture, tempered)
        cloud = surface.evaluate(proposal.draw(surface, size, rng))
        weights = Weights(proposal.log_weights(cloud))
        if weights.log_mean == -math.inf:
            trials.append((proposal, -math.inf))
            break
        efficiency = min(weights.ess / size, math.exp(min(0.0, weights.log_mean - log_mean_square)))
        gain = efficiency / max([1e-300, *(trial.efficiency for trial, _ in trials)])
        trials.append((replace(proposal, efficiency=efficiency), weights.log_mean))
        # By Markov's inequality any unbiased estimate, however rough, is rarely far above the truth.
        margin = 5 * math.sqrt(max(0.0, 1 / weights.ess - 1 / size))
        floor = max(floor, weights.log_mean - (8.0 if margin > 0.9 else -math.log1p(-margin)))
        if efficiency > 0.7 or (efficiency > 0.1 and gain < 1.1):
            break
        alive = np.flatnonzero(weights.logs > -np.inf)
        # Weights too uneven to fit are flattened, which moves the mixture part of the way.
        flattening = largest_rise(weights.logs, min(0.5, (200 + 10 * surface.dimension) / len(alive)), 1.0)
        mixture = fit_mixture(cloud.points[:, alive], Weights(flattening * weights.logs[alive]), rng, start=mixture)
    proposal, log_z = max(trials, key=lambda trial: (trial[1] >= floor, trial[0].efficiency))
    return proposal, log_z, floor


def _with_best_tails(mixture: Mixture, tempered: Cloud) -> tuple[Proposal, float]:
    """The tails that minimise the mean weight at the tempered particles, E_q[w²] / Z, and the log of that mean."""
    d = mixture.dimension
    proposals = [Proposal(replace(mixture, degrees=degrees)) for degrees in (3.0, 5.0 + d / 2, 8.0 + 3 * d)]
    scores = [Weights(proposal.log_weights(tempered)).log_mean for proposal in proposals]
    # A few thousand particles cannot show the far tail, so heavier tails win when they cost little.
    best = int(np.argmin(np.add(scores, [0.0, 0.05, 0.1])))
    return proposals[best], scores[best]
