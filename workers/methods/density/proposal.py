"""Fit an importance proposal to a density, and measure how sound it is."""

import math
from dataclasses import dataclass, replace

import numpy as np

from workers.arrays import Floats
from workers.core.records import Record
from workers.inference.mixture import Mixture
from workers.inference.mixture_fit import fit_mixture
from workers.stats.diagnostics import TAIL_SHARE, TAIL_TERMS
from workers.stats.weights import Weights
from workers.targets.density import Cloud, Surface

REFERENCE_SHARE = 0.02
"""Of a proposal's draws come from the reference, which bounds the weights by the largest likelihood."""
PEAK_SHARE, PATCH_SHARE = 0.1, 0.15
FITTING_ROUNDS, PATCHING_ROUNDS = 8, 3
PATCH_POINTS = 600
CAPPED_SHARES = (0.0, 0.0003, 0.002)
BLOCK_NUMBERS = 400_000


class Proposal(Record):
    mixture: Mixture

    def cost(self, surface: Surface) -> float:
        return surface.cost + self.mixture.cost + 40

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


@dataclass(frozen=True)
class Trial:
    """A proposal with the weights of a sample from it, and the heaviest points of that sample."""

    proposal: Proposal
    weights: Weights
    points: Floats
    log_weights: Floats

    @staticmethod
    def of(surface: Surface, proposal: Proposal, size: int, keep: int, rng: np.random.Generator) -> "Trial":
        block = max(64, BLOCK_NUMBERS // (surface.dimension + len(proposal.mixture.components)))
        logs, points, kept = [], np.empty((surface.dimension, 0)), np.empty(0)
        for done in range(0, size, block):
            cloud = surface.evaluate(proposal.draw(surface, min(block, size - done), rng))
            logs.append(proposal.log_weights(cloud))
            alive = logs[-1] > (kept.min() if len(kept) == keep else -np.inf)
            points, kept = np.hstack([points, cloud.points[:, alive]]), np.append(kept, logs[-1][alive])
            if len(kept) > keep:
                heaviest = np.argpartition(kept, -keep)[-keep:]
                points, kept = points[:, heaviest], kept[heaviest]
        return Trial(proposal, Weights(np.concatenate(logs)), points, kept)

    @property
    def efficiency(self) -> float:
        return self.weights.ess / len(self.weights)

    @property
    def spiky(self) -> bool:
        """Whether a few weights hold enough of the variance to hint at a heavy tail."""
        largest = np.partition(self.weights.normalised, -TAIL_TERMS)[-TAIL_TERMS:]
        return not largest @ largest * self.weights.ess < TAIL_SHARE

    @property
    def log_z_floor(self) -> float:
        """Capping the heaviest weights can only lower their mean, and may leave it far more certain."""
        logs = np.sort(self.weights.logs)
        return max(_floor(Weights(np.minimum(logs, logs[-1 - int(share * len(logs))]))) for share in CAPPED_SHARES)


def _floor(weights: Weights) -> float:
    """However rough an unbiased estimate is, Markov's inequality keeps it from lying far above the truth."""
    if not weights.ess:
        return -math.inf
    rounding = 1e-9 + 1e-14 * abs(weights.log_mean)
    margin = 4 * math.sqrt(max(0.0, 1 / weights.ess - 1 / len(weights)))
    return weights.log_mean - (8.0 if margin > 0.9 else -math.log1p(-margin)) - rounding


def fit_proposal(
    surface: Surface, tempered: Cloud, mixture: Mixture, peaks: Mixture | None, rng: np.random.Generator
) -> tuple[Proposal, float]:
    """Refit `mixture` to its own weighted draws while that helps. Gives the best proposal and a floor for log Z."""
    size = 3 * len(tempered.log_likelihood)
    floor, setbacks = -math.inf, 0
    best: tuple[float, float, Proposal] | None = None
    for _ in range(FITTING_ROUNDS):
        if peaks:
            mixture = mixture.blended(peaks, PEAK_SHARE if best else 0.5)
        proposal, log_mean_weight = _with_best_tails(mixture, tempered)
        trial = Trial.of(surface, proposal, size, size, rng)
        log_z, floor = trial.weights.log_mean, max(floor, trial.log_z_floor)
        # The tempered particles show a gap in the proposal that its own draws cannot.
        efficiency = min(trial.efficiency, math.exp(min(0.0, log_z - log_mean_weight)))
        standing = best[0] if best and best[1] >= floor else -1.0
        setbacks += efficiency < 1.1 * standing
        if not best or (efficiency > standing and log_z >= floor):
            best = (efficiency, log_z, proposal)
        if efficiency > 0.7 or setbacks > (0 if standing > 0.15 else 2) or not trial.weights.ess:
            break
        mixture = _refitted(trial, 200 + 10 * surface.dimension, rng, start=mixture)
    assert best
    return best[2], floor


def patch_tails(surface: Surface, proposal: Proposal, size: int, rng: np.random.Generator) -> Trial:
    """Add components where the heaviest of `size` draws fall, as at the ends of a curved ridge, until none stand
    out. Gives the last trial."""
    trial = Trial.of(surface, proposal, size, PATCH_POINTS, rng)
    for _ in range(PATCHING_ROUNDS):
        if not trial.spiky or not trial.weights.ess:
            break
        patches = _refitted(trial, PATCH_POINTS / 3, rng, most=8)
        patches = patches.blended(patches.widened(2.0), 0.3)
        patched = Proposal(trial.proposal.mixture.blended(patches, PATCH_SHARE))
        trial = Trial.of(surface, patched, size, PATCH_POINTS, rng)
    return trial


def _refitted(
    trial: Trial, ess: float, rng: np.random.Generator, start: Mixture | None = None, most: int = 32
) -> Mixture:
    """Weights too uneven to fit are flattened to the given ESS, which moves the mixture part of the way."""
    weights = Weights(trial.log_weights).flattened(min(0.5, ess / len(trial.log_weights)))
    return fit_mixture(trial.points, weights, rng, most, start=start)


def _with_best_tails(mixture: Mixture, tempered: Cloud) -> tuple[Proposal, float]:
    """The tails that minimise the mean weight at the tempered particles, E_q[w²] / Z, and the log of that mean."""
    d = mixture.dimension
    proposals = [Proposal(replace(mixture, degrees=degrees)) for degrees in (3.0, 5.0 + d / 2, 8.0 + 3 * d)]
    scores = [Weights(proposal.log_weights(tempered)).log_mean for proposal in proposals]
    # A few thousand particles cannot show the far tail, so heavier tails win when they cost little.
    best = int(np.argmin(np.add(scores, [0.0, 0.05, 0.1])))
    return proposals[best], scores[best]
