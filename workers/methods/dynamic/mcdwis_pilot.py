"""Before `mcdwis`: close in on the posterior from the prior, and measure how long the Gibbs sampler needs there."""

from dataclasses import replace
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.core.phase import Phase, Pilot
from workers.errors import SamplingError
from workers.inference.mixture_fit import fit_mixture
from workers.lanes import LANES
from workers.methods.density.proposal import Proposal
from workers.methods.dynamic.auxiliary import Auxiliary, simulate
from workers.methods.dynamic.dwis import dwis_populations
from workers.methods.dynamic.mcdwis import Mcdwis, weighted_draws
from workers.methods.dynamic.population import Rules
from workers.stats.weights import Weights, largest_rise
from workers.targets.autologistic import Autologistic

ESS_KEPT, MOST_ROUNDS, RETUNE_ROUNDS, TUNINGS = 0.2, 40, 8, 2
LONGEST_TRACE, LONGEST_BRIDGE = 3e9, 3e8
"""Nanoseconds for one block of maps."""
MOST_STEPS = 2**13
RATIO_NOISE = 0.8
"""The variance of a typical move's log ratio that a bridge should leave."""
DOUBTS = {
    "posterior_not_found": "The pilot could not fit the posterior, which may be improper. Narrow the priors.",
    "slow_gibbs": "Simulated maps forget the observed one too slowly to be trusted, as when a large map is nearly "
    "all in a few solid patches. Try a smaller region.",
}


class McdwisSearch(Pilot[Autologistic]):
    """One round: weight draws from the last fit, flatten the weights until enough count, and fit again."""

    rules: Rules
    samples: int
    one_step: bool
    proposal: Proposal | None = None
    anchor: Floats | None = None
    bridged: Auxiliary = Auxiliary(burn_in=12, bridge=12)
    rounds: int = 0
    tunings: int = 0

    def learn(self, model: Autologistic, rng: np.random.Generator) -> Phase[Autologistic, Any]:
        size = LANES * int(np.clip(2e7 / (LANES * self.bridged.nanoseconds(model)), 5, 32))
        if self.proposal and self.anchor is not None:
            cloud, logs = weighted_draws(model, self.proposal, self.anchor, self.bridged, size, rng)
        else:
            cloud = model.surface.draw(size, rng)
            y = model.parameters(cloud)
            logs = cloud.log_likelihood + self.bridged.single(model, np.median(y, axis=1, keepdims=True), y, rng)
        alive = np.flatnonzero(np.isfinite(logs))
        if len(alive) < LANES:
            raise SamplingError("The priors give hardly any finite values of alpha and beta. Narrow them.")
        cloud, flattening = cloud.take(alive), largest_rise(logs[alive], ESS_KEPT, 1.0)
        weights = Weights(flattening * logs[alive])
        proposal = Proposal(replace(fit_mixture(cloud.points, weights, rng, most=4), degrees=6.0))
        cloud = cloud.take(rng.permutation(weights.ancestors(LANES, rng)))
        typical = model.parameters(cloud)
        anchor = np.median(typical, axis=1, keepdims=True)
        following = replace(self, proposal=proposal, anchor=anchor, rounds=self.rounds + 1)
        lost = following.rounds >= MOST_ROUNDS
        if flattening < 1 and following.rounds % RETUNE_ROUNDS:
            return following
        burn_in, settled = _burn_in(model, typical, rng)
        bridged = _bridged(model, typical, burn_in, rng)
        if not lost and (flattening < 1 or self.tunings + 1 < TUNINGS):
            return replace(following, bridged=bridged, tunings=self.tunings + 1)
        auxiliary = Auxiliary(burn_in, 0 if self.one_step else bridged.bridge, self.samples)
        astray = flattening < 1 or model.surface.chart.strained(cloud.points)
        faults = {"posterior_not_found": astray, "slow_gibbs": not settled}
        doubts = {code: DOUBTS[code] for code, found in faults.items() if found}
        populations = dwis_populations(model.prior, self.rules, auxiliary.nanoseconds(model) + 500, LANES)
        return Mcdwis(populations, self.rules, proposal, anchor, bridged, auxiliary, doubts)


def _burn_in(model: Autologistic, typical: Floats, rng: np.random.Generator) -> tuple[int, bool]:
    """Steps after which a map keeps a negligible trace of its start, and whether a run was long enough to tell."""
    steps = 256
    while True:
        sums = simulate(model, typical, typical, np.zeros(steps), steps, rng)
        late = sums[steps // 2 :]
        # Sums move by at least 2, so a scale of 1 keeps a frozen lane's rare flips from counting for much.
        scores = (sums - late.mean(axis=0)) / np.sqrt(late.var(axis=0) + 1)
        late = scores[steps // 2 :]
        power = (np.abs(np.fft.rfft(late, steps, axis=0)) ** 2).sum(axis=-1)
        covariances = np.fft.irfft(power, axis=0)[: len(late)]
        memory = int((covariances <= np.exp(-2) * covariances[0]).argmax(axis=0).max())
        # A map that the model fits badly may take longer to dissolve than a typical one does.
        dissolved = int(((np.abs(scores) > 3).mean(axis=-1).max(axis=-1) < 0.1).argmax())
        needed = 8 + 4 * max(memory, dissolved)
        settled = needed <= steps / 3
        if settled or steps >= MOST_STEPS or 2 * LANES * Auxiliary(steps, 0).nanoseconds(model) > LONGEST_TRACE:
            return min(needed, steps // 3), settled
        steps *= 2


def _bridged(model: Autologistic, typical: Floats, burn_in: int, rng: np.random.Generator) -> Auxiliary:
    """Lengthen the bridge until two estimates of one ratio nearly agree, or it would cost far more than the burn-in."""
    trial, others = Auxiliary(burn_in, burn_in // 3), np.roll(typical, 1, axis=1)
    while trial.bridge < min(3 * burn_in, MOST_STEPS) and LANES * trial.nanoseconds(model) < LONGEST_BRIDGE:
        gaps = trial.single(model, typical, others, rng) - trial.single(model, typical, others, rng)
        if np.mean(np.minimum(gaps**2, 20)) / 2 <= RATIO_NOISE:
            break
        trial = replace(trial, bridge=int(1.6 * trial.bridge))
    return trial
