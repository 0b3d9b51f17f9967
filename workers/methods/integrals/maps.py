"""Maps from the unit cube to an integral's variables, and what a pilot's samples say about their terms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from workers.arrays import Floats, log_standard_normal
from workers.core.records import Record
from workers.inference.axis_map import AxisMap
from workers.inference.proposal import Proposal, Sample
from workers.language import elementwise
from workers.targets.fused import LOG_FACTOR, FusedIntegrand
from workers.targets.integrand import Batch, Integrand
from workers.targets.space import Points

_LOG_LEVELS = np.geomspace(1e3, 0.5, 64)
_LOG_UNSEEN = math.log(3)
"""Terms this much above the largest that a run has met lie where it has not been."""
_HITS_A_MODE = 3
_KEPT_NUMBERS = 1 << 17


class Map(Record):
    """A proposal in latent or in natural coordinates. With none, the cube goes straight to the variables' quantiles."""

    proposal: Proposal | None = None
    natural: bool = False

    @property
    def name(self) -> str:
        return "none" if not self.proposal else "axes" if isinstance(self.proposal, AxisMap) else "mixture"

    @property
    def selectors(self) -> int:
        return self.proposal.selectors if self.proposal else 0

    def cost(self, model: Integrand) -> float:
        """Of a point, from the cube to the tally."""
        return self.fused(model, False).cost + (self.proposal.cost + 20 * self.selectors if self.proposal else 0)

    def fused(self, model: Integrand, weighted: bool) -> FusedIntegrand:
        """The kernel that takes `inputs`, for points of the cube that may be `weighted`."""
        if not self.proposal:
            return model.fused("unit", weighted)
        return model.fused("natural" if self.natural else "latent", True)

    def inputs(self, model: Integrand, unit: Floats, weights: Floats | None) -> dict[str, Floats]:
        name = model.space.coordinates.settings[0]
        if not self.proposal:
            return {name: unit} if weights is None else {name: unit, LOG_FACTOR: elementwise.log(weights)}
        points, log_density = self.proposal.transport(unit)
        return {name: points, LOG_FACTOR: -log_density if weights is None else elementwise.log(weights) - log_density}

    def points(self, model: Integrand, unit: Floats, strict: bool) -> Points:
        if not self.proposal:
            return model.space.from_unit(unit, strict=strict)
        return model.transform(self.natural).weighted(*self.proposal.transport(unit), strict)

    def log_density(self, points: Floats) -> Floats:
        return self.proposal.log_density(points) if self.proposal else log_standard_normal(points)


@dataclass(frozen=True)
class Terms(Sample):
    """A quasi-random sample of an integrand. Its weights are for the density in which every row counts alike."""

    unit: Floats
    log_density: Floats
    natural: bool
    batch: Batch

    @staticmethod
    def at(model: Integrand, proposal: Proposal, natural: bool, unit: Floats) -> "Terms":
        return Terms.of(model, natural, unit, *proposal.transport(unit))

    @staticmethod
    def of(model: Integrand, natural: bool, unit: Floats, points: Floats, log_density: Floats) -> "Terms":
        batch = model.evaluate(model.transform(natural).weighted(points, log_density), strict=False)
        return Terms(points, batch.log_importance, unit, log_density, natural, batch)

    @property
    def row_efficiencies(self) -> Floats:
        terms = self.batch.terms
        return np.nan_to_num(np.abs(terms).mean(axis=1) ** 2 / np.square(terms).mean(axis=1))

    @property
    def log_scales(self) -> Floats:
        """Each row's absolute integral."""
        return np.log(np.abs(self.batch.terms).mean(axis=1)) + self.batch.log_units

    def witnesses(self) -> "Witnesses":
        kept = np.argsort(-self.log_weights)[: max(256, _KEPT_NUMBERS // (len(self.points) + len(self.batch.terms)))]
        kept = kept[self.log_weights[kept] > -np.inf]
        points, log_sizes = self.points[:, kept], self.batch.log_sizes[:, kept]
        figures = len(self.log_weights), self.log_scales, self.row_efficiencies
        return Witnesses(self.natural, points, self.log_density[kept], log_sizes, *figures)


class Witnesses(Record):
    """The heaviest of `count` points, kept so that other proposals can be held to account for them."""

    natural: bool
    points: Floats
    log_density: Floats
    log_sizes: Floats
    count: int
    log_scales: Floats
    efficiencies: Floats
    whole_modes: bool = False
    """Whether each point is the summit of a mode, with the density of its Laplace approximation."""

    @staticmethod
    def standing_for(terms: Terms, count: int, whole_modes: bool = False) -> "Witnesses":
        """Points that were picked out, and so measure no row's integral."""
        nothing = np.zeros(len(terms.batch.terms))
        figures = count, nothing - np.inf, nothing, whole_modes
        return Witnesses(terms.natural, terms.points, terms.log_density, terms.batch.log_sizes, *figures)

    def seen_in(self, model: Integrand, natural: bool) -> tuple[Floats, Floats] | None:
        """The points and their log density in given coordinates; None where that would take a costly inversion."""
        if natural == self.natural:
            return self.points, self.log_density
        if not natural and not self.whole_modes:
            return None
        located = model.transform(self.natural).weighted(self.points, self.log_density)
        points = model.transform(natural).coordinates(located.values)
        log_density = model.transform(natural).weighted(points, 0.0).log_weight - located.log_weight
        return points, np.nan_to_num(log_density, nan=np.inf)


def common_scales(witnesses: Sequence[Witnesses]) -> Floats:
    """The log of each row's absolute integral, from the samples that measure it well; +inf for a row never seen."""
    logs, efficiencies = np.array([(each.log_scales, each.efficiencies) for each in witnesses]).swapaxes(0, 1)
    best = np.where((efficiencies > 0.01) | (efficiencies == efficiencies.max(axis=0)), logs, -np.inf).max(axis=0)
    return np.where(best > -np.inf, best, np.inf)


class Coverage(Record):
    """Where a map's terms are large at points that the pilot drew elsewhere, which its own draws might never show.

    A point's level is its largest term, each row's being measured against that row's absolute integral.
    """

    log_scales: Floats
    shares: Floats
    """Of each row's absolute integral, at or above each of a falling set of levels: (levels, rows)."""
    mode_shares: Floats
    """The same for each mode that was found by climbing: (modes, rows). Its terms may be of ordinary size."""
    mode_chances: Floats
    """That a draw falls on it."""

    @staticmethod
    def of(model: Integrand, mapping: Map, witnesses: Sequence[Witnesses], log_scales: Floats) -> "Coverage":
        shares = np.zeros((len(_LOG_LEVELS), len(log_scales)))
        modes = shares[:0], np.empty(0)
        for each in witnesses:
            if each.points.size and (seen := each.seen_in(model, mapping.natural)):
                own, log_ratios = (
                    np.fmax(each.log_sizes.T - log_scales, -np.inf),
                    seen[1] - mapping.log_density(seen[0]),
                )
                masses = np.exp(own.clip(max=600)) / each.count
                if each.whole_modes:
                    modes = masses, np.exp(-log_ratios)
                else:
                    shares = np.maximum(shares, (own.max(axis=1) + log_ratios >= _LOG_LEVELS[:, None]) @ masses)
        return Coverage(log_scales, shares, *modes)

    def unseen(self, log_highest: float, count: int) -> Floats:
        """The share of each row that lies where `count` samples with this highest level have not been."""
        by_level = self.shares[log_highest + _LOG_UNSEEN < _LOG_LEVELS].max(axis=0, initial=0.0)
        return np.maximum(by_level, (self.mode_chances * count < _HITS_A_MODE) @ self.mode_shares)

    def unseen_variance(self, log_highest: float, count: int) -> float:
        """What that adds to their squared error, unless it is too small ever to matter."""
        shares = np.diff(self.shares.max(axis=1), prepend=0.0) * (log_highest + _LOG_UNSEEN < _LOG_LEVELS)
        terms = np.exp(np.minimum(_LOG_LEVELS, 100))
        missed = self.mode_chances * count < _HITS_A_MODE
        shares = np.append(shares, self.mode_shares[missed].max(axis=1))
        terms = np.append(terms, self.mode_shares[missed].max(axis=1) / np.maximum(self.mode_chances[missed], 1e-300))
        return float(shares @ np.minimum(terms / count, 1e4 * shares.sum()))
