"""A pilot's look at a density in one chart: temper to the target, hunt for missed peaks, and fit a proposal."""

import math
from dataclasses import replace

import numpy as np

from workers.arrays import Floats
from workers.core.records import Record
from workers.inference.smc import run_smc
from workers.inference.tempering import Ladder, LadderSearch
from workers.methods.density.moves import DensityTarget
from workers.methods.density.peaks import missed_peaks
from workers.methods.density.proposal import Proposal, fit_proposal, patch_tails
from workers.targets.density import Cloud, Surface

ESS_KEPT = 0.5
SLOW_SWEEPS = 30
SUPPORT_SEARCH_NANOSECONDS = 5e8
CLIMB_NANOSECONDS = 3e8
TRIAL_NANOSECONDS = 3e7


class Survey(Record):
    surface: int
    """Its place among the model's surfaces."""
    tries: int
    ladder: Ladder
    proposal: Proposal | None = None
    """None if no point with any density was found."""
    log_z_floor: float = -math.inf
    """A value that the pilot has shown log Z to exceed."""
    log_z: float = -math.inf
    """The proposal's estimate."""
    efficiency: float = 0.0
    """The proposal's ESS per draw."""
    spiky: bool = False
    strained: bool = False
    log_z_tempered: float = -math.inf
    """Tempering's own estimate. Where it falls far short, modes may have been lost on the way."""

    @property
    def sweeps_needed(self) -> list[float]:
        return [moves.sweeps_needed for moves in self.ladder.tunings if moves]

    @property
    def complete(self) -> bool:
        """Whether the proposal reaches all the mass that the pilot knows of."""
        return self.proposal is not None and not self.strained and self.log_z >= self.log_z_floor

    def retried(self, surface: Surface, size: int, rng: np.random.Generator) -> "Survey":
        """With the proposal measured on `size` draws, and patched if need be."""
        assert self.proposal
        trial = patch_tails(surface, self.proposal, size, rng)
        counting = trial.log_weights > trial.weights.log_mean
        return replace(
            self,
            proposal=trial.proposal,
            log_z_floor=max(self.log_z_floor, trial.log_z_floor),
            log_z=trial.weights.log_mean,
            efficiency=trial.efficiency,
            spiky=trial.spiky,
            strained=self.strained or surface.chart.strained(trial.points[:, counting]),
        )


def survey(surface: Surface, index: int, patient: bool, rng: np.random.Generator) -> Survey | None:
    """Unless `patient`, it gives up at the first rung at which the particles are slow to move."""
    size = int(np.clip(4e6 / surface.cost, 1000, 4000))
    target = DensityTarget(surface, _tries_needed(surface, size, rng))
    search = LadderSearch(target, ESS_KEPT)
    starts = []
    for cloud, weights in run_smc(search, size, rng, ess_threshold=1):
        if weights.log_mean == -math.inf:
            return Survey(index, target.tries, search.ladder)
        if not patient and search.tunings[-1] and search.tunings[-1].sweeps_needed > SLOW_SWEEPS:
            return None
        starts.append(_outposts(cloud))
    cloud, moves = target.tune(cloud.take(weights.ancestors(size, rng)), 1.0, search.tunings[-1], rng)
    ladder = Ladder(np.array([*search.powers, 1.0]), (*search.tunings, replace(moves, sweeps_needed=2 * moves.sweeps)))

    starts += [np.array([c.centre for c in tuning.mixture.components]).T for tuning in ladder.tunings[1:]]
    climbers = int(np.clip(CLIMB_NANOSECONDS / (surface.cost * 40 * (surface.dimension + 5)), 4, 128))
    spread = _far_apart(np.concatenate(starts[::-1], axis=1), climbers)
    peaks = missed_peaks(surface, spread, moves.mixture, weights.log_mean)

    proposal, floor = fit_proposal(surface, cloud, moves.mixture, peaks, rng)
    floor = max(floor, weights.log_mean - _tempering_slack(ladder, size, target.tries))
    strained = surface.chart.strained(cloud.points)
    found = Survey(index, target.tries, ladder, proposal, floor, strained=strained, log_z_tempered=weights.log_mean)
    return found.retried(surface, int(np.clip(TRIAL_NANOSECONDS / proposal.cost(surface), 8000, 40_000)), rng)


def _tries_needed(surface: Surface, size: int, rng: np.random.Generator) -> int:
    """Draws for each particle so that a hundred or so land in the support, within a budget."""
    found, tries = 0, 0
    while found < 100 and (
        not tries or tries * size * (surface.cost + 10 * surface.dimension) < SUPPORT_SEARCH_NANOSECONDS
    ):
        found, tries = found + int((surface.draw(size, rng).log_likelihood > -np.inf).sum()), tries + 1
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
