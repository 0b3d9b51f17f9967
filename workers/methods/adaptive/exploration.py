"""The learning half of a pilot: look for divergence, search for the mass, and train proposals."""

import math
from dataclasses import replace

import numpy as np

from workers.arrays import Floats
from workers.inference.mixture import Mixture
from workers.methods.adaptive import poles, training
from workers.methods.adaptive.edges import Edge, worst_edge
from workers.methods.adaptive.proposals import Proposal, Sample, has_natural_chart
from workers.methods.adaptive.search import Budget, Find, combined, draw, find_parts, rare_outcomes
from workers.stats.weights import Weights
from workers.targets.integrand import Integrand

_MOST_SEARCHED_DIMENSIONS = (48, 100, 200)
_MOST_NUMBERS = 1 << 22
_SMALLEST_BATCH = 64
_RARE_NORMAL = 3.5
_GOOD_EFFICIENCY = 0.85
_DEAREST_PROBED = 1e6


def budget_for(model: Integrand, level: int) -> Budget:
    dimension = model.space.dimension
    cost = model.cost + 40 * (dimension + len(model.rows)) + 60
    wanted = max(2048, 100 * min(dimension, _MOST_SEARCHED_DIMENSIONS[0])) * 4**level
    affordable = min(wanted, 1e8 * 4**level / cost, _MOST_NUMBERS / (dimension + 8 * len(model.rows)))
    return Budget(1 << int(math.log2(max(affordable, _SMALLEST_BATCH))), 1.5e9 * 1.5**level, cost, 8 << level)


class Exploration:
    """`family` is the one kind of map that may be proposed, or "auto". `clues` are samples from an earlier run."""

    def __init__(self, model: Integrand, family: str, level: int, clues: list[Sample], rng: np.random.Generator):
        self.model, self.family, self.level, self.rng = model, family, level, rng
        self.budget, self.dimension = budget_for(model, level), model.space.dimension
        self.first = Proposal().sample(model, training.quasi_unit(self.dimension, self.budget.batch, rng))
        self.samples = [self.first, *clues]
        self.latent = self.first
        """The sample in the latent chart that shows the mass best."""
        self.proposals = [Proposal()] if family in ("auto", "none") else []
        self.edge = self._edge()
        if self.diverges:
            return
        searched = self.dimension <= _MOST_SEARCHED_DIMENSIONS[level] or family == "mixture"
        finds = self._search() if searched else self._rare_outcomes()
        if finds and not searched:
            finds.append(Find(self.first, training.importance(self.first)))
        # With the mass in one place, a mixture can wait for a larger pilot if a map on each axis does well.
        deferred = level == 0 and family == "auto" and len(finds) == 1 and not finds[0].sample.natural
        if not deferred and not self.diverges:
            self._fit_mixtures(finds)
        if family in ("auto", "axes") and not self.diverges:
            efficiency = self._train_axes()
            if deferred and efficiency < _GOOD_EFFICIENCY:
                self._fit_mixtures(finds)
        if self.latent is not self.first and not self.diverges and _efficiency(self.first) < 0.05:
            self.edge = self.edge.beside(self._edge())
        self.proposals = self.proposals or [training.defended(Mixture.standard(self.dimension), False, 1.0)]

    @property
    def diverges(self) -> bool:
        return bool(self.edge.log_lost.max() > 0)

    @property
    def log_scales(self) -> Floats:
        """Each row's absolute integral, from the samples that measure it well. A row never seen is left out."""
        batches = [sample.batch for sample in self.samples if len(sample.log_density) > 1]
        sizes = np.array([np.abs(batch.terms).mean(axis=1) for batch in batches])
        logs = np.log(sizes) + [batch.log_units for batch in batches]
        efficiencies = np.nan_to_num(sizes**2 / [np.square(batch.terms).mean(axis=1) for batch in batches])
        best = np.where((efficiencies > 0.01) | (efficiencies == efficiencies.max(axis=0)), logs, -np.inf).max(axis=0)
        return np.where(best > -np.inf, best, np.inf)

    def _keep(self, sample: Sample) -> None:
        self.samples.append(sample)
        if not sample.natural and _efficiency(sample) >= _efficiency(self.latent):
            self.latent = sample

    def _edge(self) -> Edge:
        weights, points = Weights(training.importance(self.latent)), self.latent.coordinates
        if not weights.ess or self.budget.sample_nanoseconds > _DEAREST_PROBED:
            return Edge("", np.full(len(self.model.rows), -np.inf))
        measured = weights.ess > 30
        offsets = points - weights.average(points)[:, None]
        widths = np.sqrt(weights.average(offsets**2)) + 1e-300 if measured else np.ones(self.dimension)
        # Where a few far points hold all the weight, lines must start nearer the middle to have room to look outward.
        starts = weights if measured else Weights(np.where(weights.logs > -np.inf, 0.0, -np.inf))
        edge = worst_edge(self.model, points[:, starts.ancestors(3, self.rng)], widths, self.rng)
        return edge if measured else replace(edge, log_lost=np.where(edge.log_lost == np.inf, np.inf, -np.inf))

    def _search(self) -> list[Find]:
        finds = find_parts(self.model, self.samples, self.budget, self.rng)
        for find in finds:
            self._keep(find.sample)
        return finds + self._poles() + self._rare_outcomes()

    def _fit_mixtures(self, finds: list[Find]) -> None:
        model, budget, rng = self.model, self.budget, self.rng
        for natural in (False, True)[: 1 + has_natural_chart(model.space)]:
            if mixture := combined(finds, natural, rng):
                mixture, sample = training.balanced(model, mixture, natural, budget, rng)
                self._keep(sample)
                self.samples.append(training.far_tails(model, mixture, natural, budget.batch, rng))
                if self.family in ("auto", "mixture"):
                    widths = (1.0, 1 + 0.5 / math.sqrt(self.dimension))
                    self.proposals += [training.defended(mixture, natural, width) for width in widths]
                    if _efficiency(sample) < 0.85:
                        self.proposals.append(training.defended(mixture, natural, 1.0, degrees=4.0))

    def _rare_outcomes(self) -> list[Find]:
        """A find for the far outcomes of discrete variables, if they hold much more than their share of the mass."""
        if not (probe := rare_outcomes(self.model, self.budget.batch, self.rng)):
            return []
        sample, reach = probe
        self.samples.append(sample)
        logs, far = training.importance(sample), reach > _RARE_NORMAL
        mass, chance = Weights(logs).normalised[far].sum(), Weights(sample.points.log_weight).normalised[far].sum()
        return [Find(sample, np.where(far, logs, -np.inf))] if mass > 20 * chance else []

    def _poles(self) -> list[Find]:
        if not self.model.may_have_poles or self.dimension > poles.MOST_DIMENSIONS:
            return []
        if not self.budget.spend(3000 * self.dimension):
            return []
        finds: list[Find] = []
        for sample in dict.fromkeys([self.first, self.latent]):
            start = sample.coordinates[:, (training.importance(sample) + sample.log_density).argmax()]
            if not finds and not self.diverges and (pole := poles.find_pole(self.model, start, self.rng)):
                self.edge = self.edge.beside(pole.edge)
                if pole.ladder:
                    self.samples.append(near := draw(self.model, pole.ladder, False, self.budget.batch, self.rng))
                    finds.append(Find(near, training.importance(near), pole.ladder, movable=False))
        return finds

    def _train_axes(self) -> float:
        """Gives the ESS per draw of the map without rotation."""
        budget, patience = self.budget, 2 + self.level
        budget.nanoseconds = max(budget.nanoseconds, 1e9 if self.dimension <= _MOST_SEARCHED_DIMENSIONS[0] else 4e9)
        plain, sample = training.train_axes(self.model, training.fitted_axes(self.latent), budget, patience, self.rng)
        self._keep(sample)
        maps = [plain]
        if _efficiency(sample) < 0.95 and (rotation := training.leading_directions(self.latent, self.rng)) is not None:
            start = training.fitted_axes(self.latent, rotation)
            maps.append(training.train_axes(self.model, start, budget, patience, self.rng)[0])
        for axis_map in (each.guarded() for each in maps):
            self.proposals += [axis_map, axis_map.widened(0.4)]
            count = min(budget.batch, max(256, (1 << 17) // self.dimension))
            wide = axis_map.widened(1.2)
            self.samples.append(wide.sample(self.model, training.quasi_unit(self.dimension, count, self.rng)))
        if self.dimension <= 4:
            self.proposals.append(training.fitted_axes(self.latent).widened(0.8))
        return _efficiency(sample)


def _efficiency(sample: Sample) -> float:
    return Weights(training.importance(sample)).ess / len(sample.log_density)
