"""`mcdwis`: DWIS in which auxiliary maps estimate the ratio of the unknown normalising constants (Liang 2002).

r = w × R̂ × p(D, y) prior(y) T(y, x) / (p(D, x) prior(x) T(x, y)), with E R̂ = Z(x) / Z(y). The first population is drawn
from the fitted proposal, and weighted by bridges to one fixed point.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from workers.arrays import Floats
from workers.inference.replicates import Replicates
from workers.methods.density.proposal import Proposal
from workers.methods.density.tally import density_report
from workers.methods.dynamic.auxiliary import Auxiliary
from workers.methods.dynamic.dwis import Dwis, PointMover
from workers.report import Report
from workers.result import JobWarning
from workers.targets.autologistic import Autologistic
from workers.targets.density import Cloud

ADVICE = "Run for longer, or narrow the priors."


@dataclass(frozen=True, kw_only=True)
class AuxiliaryMover(PointMover):
    """The surface holds the prior alone."""

    model: Autologistic
    auxiliary: Auxiliary
    balanced: bool

    def propose(self, particles: Cloud, rng: np.random.Generator) -> tuple[Cloud, Floats]:
        proposed, log_ratios = super().propose(particles, rng)
        x, y = self.model.parameters(particles), self.model.parameters(proposed)
        return proposed, log_ratios + self.auxiliary.averaged(self.model, x, y, self.balanced, rng)


def weighted_draws(
    model: Autologistic, proposal: Proposal, anchor: Floats, bridged: Auxiliary, size: int, rng: np.random.Generator
) -> tuple[Cloud, Floats]:
    """Points correctly weighted for the posterior, up to the likelihood at `anchor`."""
    cloud = model.surface.evaluate(proposal.draw(model.surface, size, rng))
    return cloud, proposal.log_weights(cloud) + bridged.single(model, anchor, model.parameters(cloud), rng)


class Mcdwis(Dwis[Autologistic]):
    proposal: Proposal
    anchor: Floats
    """Central parameters, (2, 1)."""
    bridged: Auxiliary
    auxiliary: Auxiliary
    """For the moves, as the user asked."""
    doubts: dict[str, str] = field(default_factory=dict)
    """The pilot's, as messages by code."""

    def run(self, model: Autologistic, position: int, size: int, rng: np.random.Generator) -> Replicates:
        mover = AuxiliaryMover(
            model.surface,
            self.proposal,
            self.rules.random_walk,
            model=model,
            auxiliary=self.auxiliary,
            balanced=self.rules.ratio_bound < math.inf,
        )
        cloud, logs = weighted_draws(model, self.proposal, self.anchor, self.bridged, size, rng)
        return self.iterate(model.prior, mover, cloud, logs, rng)

    def report(self, model: Autologistic, tally: Replicates) -> Report:
        report = self.checked(density_report(model.prior, tally, "mcdwis", ADVICE), tally)
        report = report.with_doubts(*(JobWarning(code=code, message=message) for code, message in self.doubts.items()))
        return report.with_figures(gibbs_burn_in=self.auxiliary.burn_in, bridge_steps=self.auxiliary.bridge)
