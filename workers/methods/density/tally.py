"""What every sampler of a density collects and reports."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from workers.arrays import Floats, Ints
from workers.inference.replicates import Replicates
from workers.report import Report
from workers.stats.draws import Draws, draw_limit
from workers.stats.findings import Findings
from workers.stats.marginals import Marginals
from workers.stats.tally import Tally
from workers.stats.ties import allow_for_tied_total, allow_for_ties
from workers.stats.weights import Weights
from workers.targets.density import Density
from workers.targets.space import Points

BLOCK_NUMBERS = 200_000


def tally_points(model: Density, values: dict[str, Floats], log_weights: Floats) -> Findings:
    rows = model.quantities(values, log_weights)
    shown = np.arange(min(len(log_weights), draw_limit(model.space.dimension + 1)))
    marginals = _marginals(model, rows, Weights(log_weights))
    return Findings(
        Tally.of(log_weights, rows), draws=_draws(model, values, shown, log_weights[shown]), marginals=marginals
    )


def tally_in_blocks(model: Density, sample: Callable[[int], Points], size: int) -> Findings:
    """The tally of `size` points from `sample`, drawn few enough at a time to stay in the cache."""
    most = max(64, BLOCK_NUMBERS // (model.space.dimension + len(model.names) + 8))
    blocks = (sample(min(most, size - done)) for done in range(0, size, most))
    return reduce(Findings.merge, (tally_points(model, block.values, block.log_weight) for block in blocks))


def tally_population(
    model: Density, values: dict[str, Floats], weights: Weights, rng: np.random.Generator, **extras: Any
) -> Replicates:
    """For one population whose mean weight is its Ẑ. `extras` go to `Replicates.one`."""
    rows, size = model.quantities(values, weights.logs), len(weights)
    # A few from each population, so that the draws are not all relatives.
    shown = rng.permutation(size)[: max(1, draw_limit(model.space.dimension + 1) // 30)]
    draws = _draws(model, values, shown, weights.logs[shown])
    population = Replicates.one(size, weights.log_mean, weights.average(rows), weights.ess, draws=draws, **extras)
    return replace(population, marginals=_marginals(model, rows, weights))


def density_report(model: Density, tally: Findings, method: str, advice: str) -> Report:
    report = tally.report(method, model.names, advice)
    count = report.ess or 1
    estimates = allow_for_ties(report.estimates, model.names, tally.tally.means, count, model.constant)
    if not (model.posterior or model.flat):
        estimates = allow_for_tied_total(estimates, tally.tally.z, count)
    sections = {"posterior": tally.marginals.summary(model.space.labels)} if tally.marginals else {}
    return replace(report, estimates=estimates, sections=sections)


def _marginals(model: Density, rows: Floats, weights: Weights) -> Marginals | None:
    return Marginals.of(rows[: len(model.space.labels)], weights) if model.posterior else None


def _draws(model: Density, values: dict[str, Floats], shown: Ints, log_weights: Floats) -> Draws:
    columns = model.space.columns({name: value[..., shown] for name, value in values.items()})
    return Draws.first({**columns, "log_weight": log_weights})
