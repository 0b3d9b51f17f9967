"""Train the maps that an integral's race chooses among: one for each axis, its rotation, and mixtures."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.core import cost
from workers.core.phase import Phase
from workers.inference.adaptation import Adaptation, AdaptationSettings
from workers.inference.axis_map import AxisMap
from workers.inference.mixture import Component, Mixture
from workers.inference.search import carry_mixture
from workers.methods.integrals.exploration import (
    PILOT,
    Exploration,
    IntegralStage,
    batch_size,
    sample_cost,
)
from workers.methods.integrals.maps import Map, Terms
from workers.stats.weights import Weights, temperature_step
from workers.targets.integrand import Integrand
from workers.targets.target import Target
from workers.targets.transforms import Natural


def training(model: Integrand, found: Exploration, rng: np.random.Generator) -> IntegralStage:
    """The first stage, once the search has found the mass."""
    # Maps for each axis are in latent coordinates, which the search has left if they do not suit the mass.
    if found.plan.family != "axes" and (found.plan.family != "auto" or (found.mass and found.mass.moved)):
        return _Training(found, ("mixture", "natural mixture"))
    start = AxisMap.fitted(found.sample(model, found.latent, rng))
    return _AxisTraining(found, _axis_adaptation(model, found, start))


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


class _AxisTraining(IntegralStage):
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


class _Training(IntegralStage):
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
    """With the mixture in two widths and with long tails, and two wider samples to audit all maps by."""
    evened = replace(mixture, shares=mixture.shares + 0.3 / len(mixture.shares)).widened(1.1).in_slots()
    for each in (evened, mixture.widened(1.5).blended(mixture.widened(3), 0.5)):
        found = found.keeping(each, found.sample(model, each, rng, natural))
    shapes = (1.0, math.inf), (1 + 0.5 / math.sqrt(mixture.dimension), math.inf), (1.0, PILOT.tail_degrees)
    maps = tuple(Map(replace(_defended(mixture, natural, width), degrees=df), natural) for width, df in shapes)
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
