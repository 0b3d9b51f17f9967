"""Every point that a job has paid for, weighted as one sample from the mixture of all its proposals.

This is adaptive multiple importance sampling (Cornuet et al. 2012). Its weights are slightly biased, since proposals
depend on earlier points, so they only ever shape the next proposal.
"""

import math
from dataclasses import replace

import numpy as np

from workers.arrays import Floats, Ints
from workers.core.records import Record
from workers.inference.mixture import Defensive


class Observed(Record):
    """Points, (dimension, n), with the reference's log density and whatever was `measured` at each, (k, n)."""

    points: Floats
    log_reference: Floats
    measured: Floats

    @property
    def count(self) -> int:
        return len(self.log_reference)

    def take(self, chosen: Ints) -> "Observed":
        return Observed(self.points[:, chosen], self.log_reference[chosen], self.measured[:, chosen])

    def merge(self, other: "Observed") -> "Observed":
        return Observed(
            np.hstack([self.points, other.points]),
            np.hstack([self.log_reference, other.log_reference]),
            np.hstack([self.measured, other.measured]),
        )


def log_ratios(proposal: Defensive | None, points: Floats, log_reference: Floats) -> Floats:
    """The log of reference / proposal. None stands for the reference itself."""
    if proposal is None:
        return np.zeros(len(log_reference))
    log_fitted = proposal.fitted.log_density(points) + math.log1p(-proposal.share)
    ratios = -np.logaddexp(log_fitted - log_reference, math.log(proposal.share))
    return np.where(np.isfinite(log_reference), ratios, -np.inf)


class Archive(Record):
    """The points so far, and the proposals that they came from, each with its number of draws."""

    observed: Observed
    log_weights: Floats
    """The log of reference / Σ draws × proposal. With these weights, a sum over the points estimates a mean."""
    sources: tuple[tuple[Defensive | None, int], ...]

    @staticmethod
    def of(proposal: Defensive | None, batch: Observed) -> "Archive":
        return Archive(batch.take(np.arange(0)), np.empty(0), ()).adding(proposal, batch)

    def adding(self, proposal: Defensive | None, batch: Observed) -> "Archive":
        def log_coverage(each: Defensive | None, draws: int, at: Observed) -> Floats:
            return math.log(draws) - log_ratios(each, at.points, at.log_reference)

        sources = (*self.sources, (proposal, batch.count))
        old = np.logaddexp(-self.log_weights, log_coverage(proposal, batch.count, self.observed))
        new = np.logaddexp.reduce([log_coverage(*source, batch) for source in sources], axis=0)
        return Archive(self.observed.merge(batch), -np.hstack([old, new]), sources)

    def best(self, merits: Floats, count: int) -> "Archive":
        """Without all but the `count` points of greatest merit. Those left keep their weights."""
        chosen = np.sort(np.argsort(-merits, kind="stable")[:count])
        return replace(self, observed=self.observed.take(chosen), log_weights=self.log_weights[chosen])
