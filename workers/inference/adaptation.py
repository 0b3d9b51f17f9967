"""The one adaptation loop: draw from a proposal, temper the weights until enough of them count, and fit again.

This is population Monte Carlo (Cappé et al. 2008, with the tempering of Koblents and Míguez 2015) and, on an event,
the cross-entropy method (Rubinstein 1997). A method supplies the two things that differ: how to draw a weighted sample,
and how to fit its family of proposals. The state is plain data, so each round can be a chunk of its own.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, Protocol, TypeVar

from workers.core.records import Record
from workers.stats.weights import Weights


class Weighted(Protocol):
    """What the loop needs to know of a sample."""

    @property
    def weights(self) -> Weights: ...

    @property
    def efficiency(self) -> float: ...


ProposalT = TypeVar("ProposalT", bound=Record)
SampleT = TypeVar("SampleT", bound=Weighted)


class AdaptationSettings(Record):
    """When to stop adapting. Efficiency is the ESS per draw."""

    rounds: int
    good_efficiency: float
    """Reaching this ends the loop."""
    patience: int = 1
    """So many rounds that make no progress end it."""
    progress: float = 0.85
    """A round makes progress if it leaves at most this share of the best variance so far."""
    measurable_efficiency: float = 0.02
    """Below this a sample says too little to compare proposals by, so the latest counts as the best."""


class Trial(Record, Generic[ProposalT]):
    """A proposal, with what a sample from it showed."""

    proposal: ProposalT
    efficiency: float = 0.0
    log_z: float = -math.inf


class Adaptation(Record, Generic[ProposalT]):
    """The loop's state. Call `step` until it is `finished`, or `run` it to the end."""

    settings: AdaptationSettings
    proposal: ProposalT
    """The next to be tried."""
    best: Trial[ProposalT]
    log_z_bound: float = -math.inf
    """The highest lower bound on log Z that any sample gave. A proposal that falls short of it has missed mass."""
    rounds: int = 0
    setbacks: int = 0
    finished: bool = False

    @staticmethod
    def start(settings: AdaptationSettings, proposal: ProposalT) -> "Adaptation[ProposalT]":
        return Adaptation(settings, proposal, Trial(proposal))

    def step(
        self, draw: Callable[[ProposalT], SampleT], fit: Callable[[ProposalT, SampleT], ProposalT | None]
    ) -> "Adaptation[ProposalT]":
        """One round. `fit` gives None where the sample leaves nothing to fit."""
        settings, sample = self.settings, draw(self.proposal)
        trial = Trial(self.proposal, sample.efficiency, sample.weights.log_mean)
        bound = max(self.log_z_bound, sample.weights.log_mean_bound)
        standing = self.best.efficiency if self.best.log_z >= bound else 0.0
        lost = standing <= settings.measurable_efficiency
        best = trial if lost or (trial.efficiency > standing and trial.log_z >= bound) else self.best
        setbacks = self.setbacks + (not lost and _variance(trial.efficiency) > settings.progress * _variance(standing))
        state = replace(self, best=best, log_z_bound=bound, rounds=self.rounds + 1, setbacks=setbacks)
        going = best.efficiency < settings.good_efficiency and setbacks < settings.patience
        following = fit(self.proposal, sample) if going and state.rounds < settings.rounds else None
        return replace(state, proposal=following) if following else replace(state, finished=True)

    def run(
        self, draw: Callable[[ProposalT], SampleT], fit: Callable[[ProposalT, SampleT], ProposalT | None]
    ) -> "Adaptation[ProposalT]":
        state = self
        while not state.finished:
            state = state.step(draw, fit)
        return state


def _variance(efficiency: float) -> float:
    """The relative variance of a weight."""
    return 1 / efficiency - 1 if efficiency else math.inf
