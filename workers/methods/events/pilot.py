"""Search for the event, and choose how to sample it."""

import math
from typing import Any

import numpy as np

from workers.core.phase import Phase, Pilot
from workers.errors import SamplingError
from workers.methods.events.cross_entropy import fit_proposal
from workers.methods.events.importance import DirectSampling, MixtureSampling
from workers.methods.events.search import survey
from workers.methods.events.splitting import SplittingRuns
from workers.stats.blind_spots import BlindSpots
from workers.targets.event import Event
from workers.targets.proposal_ratio import ProposalRatio

_COMMON = 0.1
_NEARLY_CERTAIN = 0.995
# A trial of a few thousand draws cannot vouch for a proposal that is worse than this.
_TRUSTED_EFFICIENCY = 0.004


class EventPilot(Pilot[Event]):
    method: str
    particles: int | None = None

    def learn(self, model: Event, rng: np.random.Generator) -> Phase[Event, Any]:
        count = int(np.clip(2e7 / (model.cost + 10 * model.dimension), 500, 4000))
        rate = model.inside(rng.standard_normal((model.dimension, count))).mean()
        if self.method == "auto" and rate > _COMMON:
            return (rate > _NEARLY_CERTAIN and _by_complement(model, rng)) or DirectSampling("plain")
        found = survey(model, rng)
        if not found.samples:
            return DirectSampling("plain" if self.method == "auto" else self.method, searched=True)
        fitted = fit_proposal(model, found, rng)
        if self.method == "splitting" and (rate == 1 or not found.finds):
            return DirectSampling("splitting")  # The event is the only level that there is.
        if self.method == "cross_entropy" or not found.finds:
            return MixtureSampling(fitted)
        splitting = SplittingRuns.after(model, found, fitted.log_floor, self.particles)
        if self.method == "splitting":
            return splitting
        trusted = fitted.efficiency > _TRUSTED_EFFICIENCY
        choices: list[tuple[float, Phase[Event, Any]]] = [
            (fitted.speed(model) * trusted, MixtureSampling(fitted)),
            (splitting.speed(model), splitting),
            (rate / (model.space.cost + model.evaluator.cost + 15), DirectSampling("plain")),
        ]
        return max(choices, key=lambda choice: choice[0])[1]


class ProposalCheck(Pilot[Event]):
    """Searches for the event without the user's proposal, to see whether that leaves part of it out."""

    def learn(self, model: Event, rng: np.random.Generator) -> DirectSampling:
        log_ratio, blind_spots = ProposalRatio(model.guided), []
        try:
            for sample in survey(model, rng).samples:
                terms = log_ratio(model.space.from_normal(sample.points).values, len(sample.log_masses))
                blind_spots.append(BlindSpots.of(terms, sample.log_masses))
        except SamplingError:
            pass  # The search went where the proposal may never go; if it does, sampling will say so.
        return DirectSampling("importance", tuple(blind_spots))


def _by_complement(event: Event, rng: np.random.Generator) -> MixtureSampling | None:
    """Sampling the rare failures makes 1 − P accurate, where plain sampling would see none."""
    if not event.proper:
        return None
    try:
        found = survey(event.complement, rng)
        fitted = fit_proposal(event.complement, found, rng) if found.samples else None
    except SamplingError:
        return None
    usable = fitted and fitted.efficiency > 10 * _TRUSTED_EFFICIENCY and fitted.log_probability > math.log(1e-250)
    return MixtureSampling(fitted, by_complement=True) if fitted and usable else None
