"""Turn what a search found into proposals for the pilot to choose among."""

import math
from dataclasses import replace

import numpy as np

from workers.arrays import Floats, Ints
from workers.inference.mixture import Component, Mixture, log_standard_normal
from workers.inference.mixture_fit import fit_component
from workers.inference.sobol import Scrambles
from workers.language import Evaluator
from workers.methods.adaptive.axis_map import AxisMap
from workers.methods.adaptive.proposals import SLOTS, MixtureMap, Sample
from workers.methods.adaptive.search import Budget, draw, guided
from workers.stats.weights import Weights, largest_rise
from workers.targets.integrand import Integrand

_MOST_STEPS = 60
_MOST_ROTATED = 512
_DEFENCE = 1 / SLOTS


def importance(sample: Sample) -> Floats:
    """Log weights under the target that a proposal should match: every row counts alike, whatever its size."""
    sizes = np.abs(sample.batch.terms)
    means = sizes.mean(axis=1, keepdims=True)
    return np.log(np.square(sizes / np.where(means > 0, means, 1.0)).sum(axis=0)) / 2


def quasi_unit(rows: int, count: int, rng: np.random.Generator) -> Floats:
    """One scramble's first points."""
    return Scrambles(rows, 1, int(rng.integers(2**62)), count).points(0, count)[0]


def train_axes(
    model: Integrand, start: AxisMap, budget: Budget, patience: int, rng: np.random.Generator
) -> tuple[AxisMap, Sample]:
    """The best map met, and its sample. Training ends after `patience` steps that gain little."""
    dimension, axis_map = model.space.dimension, start
    groups = _groups(model, start)
    best: tuple[float, AxisMap, Sample] | None = None
    for _ in range(_MOST_STEPS):
        unit = quasi_unit(dimension, budget.batch, rng)
        sample = axis_map.sample(model, unit)
        logs = importance(sample)
        excess = budget.batch / max(Weights(logs).ess, 1e-9) - 1
        lost = best is None or best[0] > budget.batch / 50
        patience -= not lost and best is not None and excess > 0.7 * best[0]
        if lost or (best is not None and excess < 1.1 * best[0]):
            best = excess, axis_map, sample
        if patience <= 0 or excess < 1e-9 or not budget.spend(2 * budget.batch):
            break
        if hitless := np.count_nonzero(logs > -np.inf) < budget.batch / 50:
            logs = guided(Evaluator([model.guide]), sample.points)
        if logs.max() == -np.inf:
            break
        power = largest_rise(logs, 0.3, 1.0)
        weights = Weights(np.where(logs > -np.inf, power * logs, -np.inf))
        degree = 2 if hitless else 8 if dimension <= 256 else 6
        # For a product of one-axis factors, flattened weights ask for the step in proportion to their power.
        axis_map = axis_map.improved(unit, weights, groups, degree, 1.0 if hitless else min(1 / power, 2.0))
    assert best
    return best[1:]


def _groups(model: Integrand, axis_map: AxisMap) -> Ints:
    if axis_map.rotation is not None:
        return np.minimum(np.arange(model.space.dimension), 4)
    sizes = [math.prod(shape) for shape in model.space.shapes.values()]
    return np.repeat(np.arange(len(sizes)), sizes)


def fitted_axes(sample: Sample, rotation: Floats | None = None) -> AxisMap:
    """A normal law on each axis, from a latent sample; the standard one where the sample shows too little."""
    weights, dimension = Weights(importance(sample)), len(sample.coordinates)
    if weights.ess < 20 + 4 * dimension:
        return AxisMap.normal(np.zeros(dimension), np.ones(dimension), rotation)
    points = sample.coordinates if rotation is None else rotation.T @ sample.coordinates
    centres = weights.average(points)
    return AxisMap.normal(centres, np.sqrt(weights.average((points - centres[:, None]) ** 2)) + 1e-14, rotation)


def leading_directions(sample: Sample, rng: np.random.Generator) -> Floats | None:
    """A rotation that puts first the directions in which the integrand changes most (Constantine et al. 2014).

    The first Sobol coordinates are the most even, and a map on one axis can then follow an oblique feature.
    """
    model, (dimension, _) = sample.model, sample.coordinates.shape
    weights = Weights(importance(sample))
    if not 2 <= dimension <= _MOST_ROTATED or weights.ess < 8:
        return None
    count = int(np.clip(4096 // dimension, 8, 64))
    bases = sample.coordinates[:, weights.ancestors(count, rng)]
    steps = 1e-6 * np.column_stack([np.zeros(dimension), np.eye(dimension)])
    shifted = (bases[:, :, None] + steps[:, None]).reshape(dimension, -1)
    logs = Sample(model, False, shifted, log_standard_normal(shifted)).batch.log_sizes[model.target].reshape(count, -1)
    gradients = np.nan_to_num(logs[:, 1:] - logs[:, :1], posinf=0, neginf=0)
    if np.abs(gradients).max() < 1e-11:  # an indicator has no slope, but its mass lies off to one side
        gradients = weights.average(sample.coordinates)[None]
    gradients /= np.maximum(np.linalg.norm(gradients, axis=1, keepdims=True), 1e-300)
    strengths, directions = np.linalg.eigh(gradients.T @ gradients / len(gradients))
    if strengths[-1] < max(0.3, 1.5 / dimension) or np.abs(directions[:, -1]).max() > 0.995:
        return None
    return np.ascontiguousarray(directions[:, ::-1])


def balanced(
    model: Integrand, mixture: Mixture, natural: bool, budget: Budget, rng: np.random.Generator
) -> tuple[Mixture, Sample]:
    """With each component's share and shape fitted to the whole integrand. A light one is kept as it is."""
    mixture = Mixture(mixture.components[: SLOTS // 4], mixture.shares[: SLOTS // 4])
    for _ in range(3):
        even = MixtureMap.of(replace(mixture, shares=mixture.shares + 0.3 / len(mixture.shares)).widened(1.1), natural)
        sample = even.sample(model, quasi_unit(model.space.dimension + 1, budget.batch, rng))
        weights = Weights(importance(sample))
        budget.spend(budget.batch * len(mixture.shares))
        if weights.ess < 30 + 6 * mixture.dimension:
            break
        components = list(mixture.components)
        memberships = mixture.explain(mixture.distances(sample.coordinates))[1] * weights.normalised
        shares = memberships.sum(axis=1)
        for index, membership in enumerate(memberships):
            if (
                shares[index] > 0
                and (ess := 1 / ((membership / shares[index]) ** 2).sum()) > 30 + 6 * mixture.dimension
            ):
                # Quasi-random points under even weights measure a shape far better than their number says.
                worth = ess / max(1 - weights.ess / len(weights), 0.01)
                components[index] = fit_component(sample.coordinates, membership / shares[index], worth)
        mixture = Mixture(tuple(components), shares + 1e-12)
    return mixture, sample


def defended(mixture: Mixture, natural: bool, width: float, degrees: float = math.inf) -> MixtureMap:
    """`mixture` widened by `width`, with small shares for wider laws that bound the weights in its tails."""
    wide = mixture.widened(1 + 3 / math.sqrt(mixture.dimension)) if len(mixture.shares) <= 4 else _envelope(mixture)
    wide = wide if natural else wide.blended(Mixture.standard(mixture.dimension), 0.3)
    # The square root gives light components the larger share that minimises a quasi-random error.
    shares = mixture.shares**0.75
    return MixtureMap.of(
        Mixture(mixture.components, shares / shares.sum()).widened(width).blended(wide, 2 * _DEFENCE), natural, degrees
    )


def _envelope(mixture: Mixture) -> Mixture:
    centres = np.array([component.centre for component in mixture.components])
    variances = np.array([component.scales**2 for component in mixture.components])
    centre = mixture.shares @ centres
    scales = np.sqrt(mixture.shares @ (variances + (centres - centre) ** 2))
    return Mixture((Component.upright(centre, scales * (1 + 3 / math.sqrt(len(centre)))),), np.ones(1))


def far_tails(model: Integrand, mixture: Mixture, natural: bool, count: int, rng: np.random.Generator) -> Sample:
    """A sample that reaches well past `mixture`, to audit proposals with."""
    wide = mixture.widened(1.5).blended(mixture.widened(3), 0.5)
    return draw(model, wide, natural, count, rng)
