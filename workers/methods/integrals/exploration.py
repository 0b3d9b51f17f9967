"""What the stages of an integral's pilot share: their settings, their samples, and all that they have learnt."""

from dataclasses import replace
from typing import Any

import numpy as np

from workers.core import cost
from workers.core.phase import Phase
from workers.core.records import Record
from workers.inference.modes import ModeSettings
from workers.inference.poles import find_zero_divisor
from workers.inference.proposal import Proposal
from workers.inference.rounds import Round
from workers.inference.scramble_sums import power_of_two
from workers.inference.search import Mass, SearchSettings
from workers.inference.tails import LostMass, probe_tails
from workers.methods.integrals.maps import Map, Terms, Witnesses
from workers.stats.weights import Weights
from workers.targets.integrand import Integrand


class PilotSettings(Record):
    """Efficiencies are ESS per draw. Budgets are in full chunks of work, and are those of a first, small pilot."""

    searched_dimensions: tuple[int, ...] = (48, 100, 200)
    """Up to so many, a pilot of each level adapts a mixture to the integrand."""
    searched_rows: int = 24
    covered: float = 0.15
    """A sample this efficient for a row is taken to show its whole shape."""
    good_axes: float = 0.85
    """With the mass in one place, a mixture can wait for a larger pilot if a map on each axis does this well."""
    search_budget: float = 25.0
    training_budget: float = 60.0
    modes: ModeSettings = ModeSettings(negligible=25.0, least_chance=1e-3)
    """Quasi-random errors are so small that even a low, narrow bump matters."""
    dearest_probed: float = 1e6
    """Nanoseconds a point, beyond which tails are not probed."""
    vanishing_dimensions: int = 4
    """Up to so many, a wide normal map is tried too. Its terms vanish at the cube's faces, so its error falls fast."""
    rotated_dimensions: int = 512
    tail_degrees: float = 4.0
    """Of a Student t mixture. Normal components give skewed errors where a peak has exponential tails."""
    defensive_share: float = 1 / 64


PILOT = PilotSettings()
_MOST_NUMBERS = 1 << 22


def sample_cost(model: Integrand) -> float:
    return model.cost + 40 * (model.space.dimension + len(model.rows)) + 60


def batch_size(model: Integrand, level: int) -> int:
    """The points in each of a pilot's samples: a power of two, and four times as many at each level."""
    wanted = max(2048, 100 * min(model.space.dimension, PILOT.searched_dimensions[0])) * 4**level
    most = min(wanted, _MOST_NUMBERS // (model.space.dimension + 8 * len(model.rows)))
    return power_of_two(max(64, cost.affordable(sample_cost(model), 1.7 * 4**level, most=most)))


class IntegralPlan(Record):
    """What a method asks of the pilot, and does with its findings."""

    family: str
    """The one kind of map that may be proposed, or "auto"."""
    row: int
    """The row that matters most."""
    level: int

    def after(self, model: Integrand, found: "Exploration") -> Phase[Integrand, Any]:
        raise NotImplementedError


class Exploration(Record):
    """All that the pilot has learnt so far."""

    plan: IntegralPlan
    lost: LostMass
    latent: Proposal
    """The latent proposal that shows the mass best."""
    witnesses: tuple[Witnesses, ...] = ()
    efficiency: float = 0.0
    """Of `latent`."""
    mass: Mass | None = None
    scattered: bool = False
    """Whether the mass is in several places, or is far from normal in latent coordinates."""
    poorly_probed: bool = False
    """Whether the tails were probed from points that showed little of the mass."""
    maps: tuple[Map, ...] = ()

    def sample(self, model: Integrand, proposal: Proposal, rng: np.random.Generator, natural: bool = False) -> Terms:
        return Terms.at(model, proposal, natural, proposal.quasi_random(batch_size(model, self.plan.level), rng))

    def keeping(self, proposal: Proposal, sample: Terms) -> "Exploration":
        kept = replace(self, witnesses=(*self.witnesses, sample.witnesses()))
        better = not sample.natural and sample.efficiency >= self.efficiency
        return replace(kept, latent=proposal, efficiency=sample.efficiency) if better else kept

    def probed(self, model: Integrand, sample: Terms, rng: np.random.Generator) -> "Exploration":
        """With what the tails hide, seen from the heavy points of a sample."""
        weights, points = sample.weights, sample.points
        if not weights.ess or sample_cost(model) > PILOT.dearest_probed:
            return self
        if sample.natural:
            points = model.transform(False).coordinates(model.transform(True).locate(points)[0].values)
        measured = weights.ess > 30
        widths = np.sqrt(weights.average((points - weights.average(points)[:, None]) ** 2)) + 1e-300
        # Where a few far points hold all the weight, lines must start nearer the middle to have room to look outward.
        starts = weights if measured else Weights(np.where(weights.logs > -np.inf, 0.0, -np.inf))
        bases, widths = points[:, starts.ancestors(3, rng)], widths if measured else np.ones(len(points))
        if measured and model.divisors:
            latent, typical = model.transform(False), points[:, weights.ancestors(256, rng)]
            if pole := find_zero_divisor(latent, model.divisors, model.log_sizes, typical, bool(model.density)):
                return replace(self, lost=self.lost.beside(pole))
        if not (lost := probe_tails(model.space, model.log_sizes, bases, widths, bool(model.density), rng)):
            return self
        shares = lost.log_shares if measured else np.where(lost.log_shares == np.inf, np.inf, -np.inf)
        return replace(self, lost=self.lost.beside(replace(lost, log_shares=shares)))


class IntegralStage(Round[Integrand]):
    """A round of the pilot."""

    found: Exploration

    def batch_cost(self, model: Integrand) -> float:
        return batch_size(model, self.found.plan.level) * sample_cost(model)

    def search_settings(self, model: Integrand) -> SearchSettings:
        level = self.found.plan.level
        return SearchSettings(batch_size(model, level), PILOT.search_budget * 1.5**level, 8 << level)

    def cost_to_estimate(self, model: Integrand) -> float:
        return 60 * self.batch_cost(model)
