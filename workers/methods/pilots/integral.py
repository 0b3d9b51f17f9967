"""The pilot of an integral: probe for divergence, search for the mass, and train maps to choose among."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.core import cost
from workers.core.phase import Phase
from workers.core.records import Record
from workers.inference import poles
from workers.inference.adaptation import Adaptation, AdaptationSettings
from workers.inference.axis_map import AxisMap
from workers.inference.mixture import Component, Mixture
from workers.inference.modes import ModeSettings
from workers.inference.proposal import Proposal
from workers.inference.rounds import Round
from workers.inference.scramble_sums import power_of_two
from workers.inference.search import Mass, SearchSettings, carry_mixture, complete, evenly_blended, follow, refit
from workers.inference.tails import LostMass, probe_tails
from workers.methods.integrals.maps import Map, Terms, Witnesses
from workers.stats.weights import Weights, temperature_step
from workers.targets.integrand import Integrand
from workers.targets.target import Target
from workers.targets.transforms import Natural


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
        if not (lost := probe_tails(model.space, model.log_sizes, bases, widths, bool(model.density), rng)):
            return self
        shares = lost.log_shares if measured else np.where(lost.log_shares == np.inf, np.inf, -np.inf)
        return replace(self, lost=self.lost.beside(replace(lost, log_shares=shares)))


class _Stage(Round[Integrand]):
    found: Exploration

    def batch_cost(self, model: Integrand) -> float:
        return batch_size(model, self.found.plan.level) * sample_cost(model)

    def search_settings(self, model: Integrand) -> SearchSettings:
        level = self.found.plan.level
        return SearchSettings(batch_size(model, level), PILOT.search_budget * 1.5**level, 8 << level)

    def cost_to_estimate(self, model: Integrand) -> float:
        return 60 * self.batch_cost(model)


def integral_pilot(model: Integrand, plan: IntegralPlan, clues: Sequence[Witnesses] = ()) -> Round[Integrand]:
    """`clues` are points from an earlier run, which this pilot must not forget."""
    lost = LostMass.at("", np.full(len(model.rows), -np.inf))
    maps = (Map(),) if plan.family in ("auto", "none") else ()
    return _Search(Exploration(plan, lost, Mixture.standard(model.space.dimension), tuple(clues), maps=maps))


class _Search(_Stage):
    """Follows each row that no sample yet covers to the bulk of its mass."""

    def stage(self, model: Integrand) -> str:
        return "searching for the integrand's mass"

    def cost(self, model: Integrand) -> float:
        return 12 * self.batch_cost(model)

    def learn(self, model: Integrand, parts: Sequence[Any], rng: np.random.Generator) -> Phase[Integrand, Any]:
        found, plan, settings = self.found, self.found.plan, self.search_settings(model)
        first = found.sample(model, found.latent, rng)
        found = found.keeping(found.latent, first).probed(model, first, rng)
        if found.lost.diverges:
            return plan.after(model, found)
        rows = list(dict.fromkeys([plan.row, *range(min(len(model.rows), PILOT.searched_rows))]))
        scales, masses = dict(zip(rows, first.log_scales[rows].tolist(), strict=True)), list[Mass]()
        covered = first.row_efficiencies >= PILOT.covered
        poor = not covered.all()
        standard = Mass(Mixture.standard(model.space.dimension), 0.0, first.points)
        searched = model.space.dimension <= PILOT.searched_dimensions[plan.level] or plan.family == "mixture"
        if searched and covered[rows].any():
            masses.append(replace(standard, mixture=refit(standard.mixture, first, 4, rng) or standard.mixture))
        settings = replace(settings, budget=settings.budget / min(4, max(1, int((~covered[rows]).sum()))))
        for row in (row for row in rows if searched and not covered[row]):
            other = model.target({row: 0.0}, natural=True) if Natural.suits(model.space) else None
            if (mass := follow(model.target({row: 0.0}), settings, rng, other)).log_z > -math.inf:
                masses.append(mass)
                sample = found.sample(model, mass.mixture, rng, mass.moved)
                found = found.keeping(mass.mixture, sample)
                for shown in np.flatnonzero((sample.row_efficiencies >= PILOT.covered) & ~covered).tolist():
                    covered[shown], scales[shown] = True, sample.log_scales[shown]
                scales[row] = mass.log_z
        mass = _joined(model, masses) if masses else replace(standard, seen=first.points[:, :0])
        found = replace(found, mass=mass, scattered=len(masses) > 1 or mass.moved, poorly_probed=poor)
        return _Completion(found, tuple((row, float(scales[row])) for row in rows), searched)


def _joined(model: Integrand, masses: Sequence[Mass]) -> Mass:
    """In natural coordinates if any of them needs those."""
    moved, latent, natural = any(mass.moved for mass in masses), model.transform(False), model.transform(True)
    mixtures = [m.mixture if m.moved == moved else carry_mixture(m.mixture, latent, natural) for m in masses]
    seen = [m.seen if m.moved == moved else latent.values(m.seen) for m in masses[:3]]
    return Mass(evenly_blended(mixtures), 0.0, np.hstack(seen), moved)


class _Completion(_Stage):
    """Looks for the modes and the poles that following passed by."""

    log_scales: tuple[tuple[int, float], ...]
    """Rows, each with the log of its absolute integral so far."""
    searched: bool

    def stage(self, model: Integrand) -> str:
        return "looking for further peaks"

    def cost(self, model: Integrand) -> float:
        return 15 * self.batch_cost(model)

    def learn(self, model: Integrand, parts: Sequence[Any], rng: np.random.Generator) -> Phase[Integrand, Any]:
        found, settings, mass = self.found, self.search_settings(model), self.found.mass
        assert mass
        seen = {row: log_scale for row, log_scale in self.log_scales if log_scale > -math.inf}
        groups = [seen, *({row: 0.0} for row, _ in self.log_scales if row not in seen)][not seen :][:4]
        for group in groups:
            target = model.target(group, mass.moved)
            log_z = mass.mixture.sample(target, settings.batch, rng, strict=False).weights.log_mean
            after = complete(target, replace(mass, log_z=log_z), settings, PILOT.modes, rng)
            if log_z == -math.inf and after.log_z > log_z and (seen or mass.modes):  # It may serve other rows.
                after = replace(after, mixture=mass.mixture.blended(after.mixture, 0.5))
            mass = replace(after, unsettled=mass.unsettled or after.unsettled)
        if added := bool(mass.modes):
            found = found.keeping(mass.mixture, found.sample(model, mass.mixture.in_slots(), rng, mass.moved))
            summits = np.array([mode.centre for mode in mass.modes]).T
            log_densities = -np.array([mode.log_volume for mode in mass.modes]) - len(summits) * math.log(math.tau) / 2
            modes = Witnesses.standing_for(Terms.of(model, mass.moved, summits, summits, log_densities), 1, True)
            found = replace(found, witnesses=(*found.witnesses, modes))
        if pole := self._pole(model, found, rng):
            found = replace(found, lost=found.lost.beside(pole.lost))
            if nested := pole.mixture:
                found, added = found.keeping(nested, found.sample(model, nested, rng)), True
                nested = carry_mixture(nested, model.transform(False), model.transform(True)) if mass.moved else nested
                mass = replace(mass, mixture=mass.mixture.blended(nested, 0.5))
        if found.lost.diverges:
            return found.plan.after(model, found)
        mass = replace(mass, seen=mass.seen[:, :0])
        found = replace(found, mass=mass if added or self.searched else None, scattered=found.scattered or added)
        # Maps for each axis are in latent coordinates, which the search has left if they do not suit the mass.
        if found.plan.family != "axes" and (found.plan.family != "auto" or (found.mass and mass.moved)):
            return _Training(found, ("mixture", "natural mixture"))
        start = AxisMap.fitted(found.sample(model, found.latent, rng))
        return _AxisTraining(found, _axis_adaptation(model, found, start))

    def _pole(self, model: Integrand, found: Exploration, rng: np.random.Generator) -> poles.Pole | None:
        dimension = model.space.dimension
        if not model.may_have_poles or dimension > poles.MOST_DIMENSIONS:
            return None
        if 3000 * dimension * sample_cost(model) > PILOT.search_budget * cost.FULL_CHUNK:
            return None
        for proposal in (Mixture.standard(dimension), found.latent):
            sample = found.sample(model, proposal, rng)
            start = sample.points[:, (sample.log_weights + sample.log_density).argmax()]
            if pole := poles.find_pole(model.transform(False), model.log_heights, start, rng):
                return pole
        return None


def _axis_adaptation(model: Integrand, found: Exploration, start: AxisMap) -> Adaptation[AxisMap]:
    each = 2 * batch_size(model, found.plan.level) * sample_cost(model)
    rounds = cost.affordable(each, PILOT.training_budget, 2, 60)
    return Adaptation.start(AdaptationSettings(rounds, 1 - 1e-9, 2 + found.plan.level, progress=0.7), start)


def _improved(model: Integrand, row: int, axis_map: AxisMap, sample: Terms) -> AxisMap | None:
    logs, dimension = sample.log_weights, axis_map.dimension
    if hitless := np.count_nonzero(logs > -np.inf) < len(logs) / 50:
        logs = model.target({row: 0.0}).value(sample.points) - sample.log_density
    if logs.max() == -np.inf:
        return None
    power = temperature_step(logs, 0.3, 1.0)
    weights = Weights(np.where(logs > -np.inf, power * logs, -np.inf))
    # Elements of one vector pool their evidence, and so do the minor directions of a rotation.
    groups = np.unique(model.space.owners, return_inverse=True)[1]
    groups = groups if axis_map.rotation is None else np.minimum(np.arange(dimension), 4)
    if hitless:
        return axis_map.improved(sample.unit, weights, groups, 2, 1.0)
    # For a product of one-axis factors, tempered weights ask for the step in proportion to their power.
    return axis_map.improved(sample.unit, weights, groups, 8 if dimension <= 256 else 6, min(1 / power, 2.0))


def _with_axes(model: Integrand, found: Exploration, trained: AxisMap, rng: np.random.Generator) -> Exploration:
    """With a trained map in two widths, and a still wider sample to audit all maps by."""
    guarded = trained.guarded()
    count = min(batch_size(model, found.plan.level), max(256, (1 << 17) // trained.dimension))
    wide = Terms.at(model, guarded.widened(1.2), False, guarded.quasi_random(count, rng))
    maps = (*found.maps, Map(guarded), Map(guarded.widened(0.4)))
    return replace(found, maps=maps, witnesses=(*found.witnesses, wide.witnesses()))


class _AxisTraining(_Stage):
    """One round of adapting a map for each axis."""

    adaptation: Adaptation[AxisMap]

    def stage(self, model: Integrand) -> str:
        return "training a map for each axis"

    def cost(self, model: Integrand) -> float:
        return 2 * self.batch_cost(model)

    def learn(self, model: Integrand, parts: Sequence[Any], rng: np.random.Generator) -> Phase[Integrand, Any]:
        found, plan = self.found, self.found.plan
        state = self.adaptation.step(lambda each: found.sample(model, each, rng), partial(_improved, model, plan.row))
        if not state.finished:
            return replace(self, adaptation=state)
        trained, efficiency = state.best.proposal, state.best.efficiency
        found = _with_axes(model, found.keeping(trained, found.sample(model, trained, rng)), trained, rng)
        can_wait = plan.level == 0 and not found.scattered and efficiency >= PILOT.good_axes
        tasks = () if can_wait and plan.family == "auto" else ("mixture", "natural mixture")
        return _Training(found, tasks + (("rotated axes",) if efficiency < 0.95 else ()))


class _Training(_Stage):
    """Trains the other kinds of map, each apart from the rest."""

    tasks: tuple[str, ...]

    def stage(self, model: Integrand) -> str:
        return "fitting mixtures"

    def cost(self, model: Integrand) -> float:
        return (2 + 8 * len(self.tasks)) * self.batch_cost(model)

    def parts(self, model: Integrand) -> int:
        return len(self.tasks)

    def explore(self, model: Integrand, part: int, rng: np.random.Generator) -> Exploration:
        found = replace(self.found, maps=(), witnesses=())
        if self.tasks[part] == "rotated axes":
            return _rotated(model, found, rng)
        natural, mass = self.tasks[part] == "natural mixture", found.mass
        if not mass or (mass.moved and not natural) or (natural and not Natural.suits(model.space)):
            return found
        transforms = model.transform(mass.moved), model.transform(natural)
        mixture = mass.mixture if natural == mass.moved else carry_mixture(mass.mixture, *transforms)
        return _with_mixture(model, found, replace(mixture, degrees=math.inf), natural, rng)

    def learn(self, model: Integrand, parts: Sequence[Exploration], rng: np.random.Generator) -> Phase[Integrand, Any]:
        everything, dimension = (self.found, *parts), model.space.dimension
        found = replace(
            max(everything, key=lambda each: each.efficiency),
            maps=tuple(each for part in everything for each in part.maps),
            witnesses=tuple(each for part in everything for each in part.witnesses),
        )
        if found.plan.family in ("auto", "axes") and dimension <= PILOT.vanishing_dimensions:
            wide = AxisMap.fitted(found.sample(model, found.latent, rng)).widened(0.8)
            found = replace(found, maps=(*found.maps, Map(wide)))
        if found.poorly_probed:
            proposal, natural = (mass.mixture, True) if (mass := found.mass) and mass.moved else (found.latent, False)
            found = found.probed(model, found.sample(model, proposal, rng, natural), rng)
        maps = found.maps or (Map(_defended(Mixture.standard(dimension), False, 1.0)),)
        return found.plan.after(model, replace(found, maps=maps))


def _rotated(model: Integrand, found: Exploration, rng: np.random.Generator) -> Exploration:
    sample = found.sample(model, found.latent, rng)
    if (rotation := _leading_directions(model.target({found.plan.row: 0.0}), sample, rng)) is None:
        return found
    state = _axis_adaptation(model, found, AxisMap.fitted(sample, rotation))
    state = state.run(lambda each: found.sample(model, each, rng), partial(_improved, model, found.plan.row))
    return _with_axes(model, found, state.best.proposal, rng)


def _leading_directions(target: Target, sample: Terms, rng: np.random.Generator) -> Floats | None:
    """A rotation that puts first the directions in which the integrand changes most (Constantine et al. 2014).

    The first Sobol coordinates are the most even, and a map on one axis can then follow an oblique feature.
    """
    weights, dimension = sample.weights, target.dimension
    if not 2 <= dimension <= PILOT.rotated_dimensions or weights.ess < 8:
        return None
    bases = sample.points[:, weights.ancestors(int(np.clip(4096 // dimension, 8, 64)), rng)]
    slopes = target.gradient(bases) + bases  # of the integrand alone, without the normal density
    if np.abs(slopes).max() < 1e-6:  # an indicator has no slope, but its mass lies off to one side
        slopes = weights.average(sample.points)[:, None]
    slopes /= np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
    strengths, directions = np.linalg.eigh(slopes @ slopes.T / slopes.shape[1])
    if strengths[-1] < max(0.3, 1.5 / dimension) or np.abs(directions[:, -1]).max() > 0.995:
        return None
    return np.ascontiguousarray(directions[:, ::-1])


def _with_mixture(
    model: Integrand, found: Exploration, mixture: Mixture, natural: bool, rng: np.random.Generator
) -> Exploration:
    """With the mixture in two widths, and two wider samples to audit all maps by."""
    evened = replace(mixture, shares=mixture.shares + 0.3 / len(mixture.shares)).widened(1.1).in_slots()
    for each in (evened, mixture.widened(1.5).blended(mixture.widened(3), 0.5)):
        found = found.keeping(each, found.sample(model, each, rng, natural))
    widths = 1.0, 1 + 0.5 / math.sqrt(mixture.dimension)
    maps = tuple(Map(_defended(mixture, natural, width), natural) for width in widths)
    return replace(found, maps=maps) if found.plan.family in ("auto", "mixture") else found


def _defended(mixture: Mixture, natural: bool, width: float) -> Mixture:
    """`mixture` widened by `width`, with small shares for wider laws that bound the weights in its tails."""
    wide = mixture
    if len(mixture.shares) > 4:
        centre, variances = mixture.centres @ mixture.shares, np.array([c.scales**2 for c in mixture.components]).T
        scales = np.sqrt((variances + (mixture.centres - centre[:, None]) ** 2) @ mixture.shares)
        wide = Mixture.of(Component.upright(centre, scales))
    wide = wide.widened(1 + 3 / math.sqrt(mixture.dimension))
    wide = wide if natural else wide.blended(Mixture.standard(mixture.dimension), 0.3)
    core = Mixture(mixture.components, mixture.shares / mixture.shares.sum()).widened(width)
    return core.blended(wide, PILOT.defensive_share).in_slots()
