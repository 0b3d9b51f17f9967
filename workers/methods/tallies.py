"""What every method for a density or an event collects and reports."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from workers.arrays import Floats, Ints
from workers.core.records import Record
from workers.inference.replicates import Replicates
from workers.report import Report
from workers.stats.draws import Draws, draw_limit
from workers.stats.facts import Constant, Range
from workers.stats.marginals import Marginals
from workers.stats.tally import ChunkTally, Tally, merge_optional
from workers.stats.terms import Terms
from workers.stats.weights import Weights
from workers.targets.density import Density
from workers.targets.event import Event
from workers.targets.space import Points, Space

_BLOCK_NUMBERS = 200_000


def tally_points(model: Density, values: Mapping[str, Floats], log_weights: Floats) -> ChunkTally:
    rows = model.quantities(values, log_weights)
    shown = np.arange(min(len(log_weights), draw_limit(model.space.size + 1)))
    draws, marginals = weighted_draws(model.space, values, shown, log_weights), _marginals(rows, log_weights)
    return ChunkTally(Tally.of(log_weights, rows), draws=draws, marginals=marginals)


def tally_in_blocks(model: Density, sample: Callable[[int], Points], size: int) -> ChunkTally:
    """The tally of `size` points from `sample`, drawn few enough at a time to stay in the cache."""
    most = max(64, _BLOCK_NUMBERS // (model.space.dimension + len(model.names) + 8))
    blocks = (sample(min(most, size - done)) for done in range(0, size, most))
    return reduce(ChunkTally.merge, (tally_points(model, block.values, block.log_weight) for block in blocks))


def tally_population(
    model: Density, values: Mapping[str, Floats], weights: Weights, rng: np.random.Generator, **extras: Any
) -> Replicates:
    """For one population whose mean weight is its Ẑ. `extras` go to `Replicates.one`."""
    rows, size = model.quantities(values, weights.logs), len(weights)
    # A few from each population, so that the draws are not all relatives.
    shown = rng.permutation(size)[: math.ceil(draw_limit(model.space.size + 1) / 30)]
    draws = weighted_draws(model.space, values, shown, weights.logs)
    population = Replicates.one(size, weights.log_mean, weights.average(rows), weights.ess, draws=draws, **extras)
    return replace(population, marginals=_marginals(rows, weights.logs))


def density_report(model: Density, tally: ChunkTally, method: str, advice: str) -> Report:
    report = tally.summary(method, model.names, advice).stating(Constant(model.constant + ("log_z",) * model.flat))
    sections = {"posterior": tally.marginals.summary(model.names)} if tally.marginals else {}
    return replace(report, sections=sections)


def _marginals(rows: Floats, log_weights: Floats) -> Marginals | None:
    return Marginals.of(rows, Weights(log_weights)) if len(rows) else None


def weighted_draws(space: Space, values: Mapping[str, Floats], shown: Ints, log_weights: Floats) -> Draws:
    columns = space.columns({name: value[..., shown] for name, value in values.items()})
    return Draws.first({**columns, "log_weight": log_weights[shown]})


class Hits(Record):
    """The tally of independent samples of an event. Its draws are points inside."""

    terms: Terms
    draws: Draws | None

    def merge(self, other: "Hits") -> "Hits":
        return Hits(self.terms.merge(other.terms), merge_optional(self.draws, other.draws))

    @staticmethod
    def of(event: Event, sample: Callable[[int], tuple[Floats, Callable[[Ints], Points]]], size: int) -> "Hits":
        """`sample` gives so many log terms, and a way to find the variables at some of them."""
        block, logs, draws = max(512, _BLOCK_NUMBERS // (event.dimension + 8)), list[Floats](), None
        for start in range(0, size, block):
            terms, locate = sample(min(block, size - start))
            if not logs and len(hits := np.flatnonzero(terms > -np.inf)[: draw_limit(event.dimension + 1)]):
                draws = weighted_draws(event.space, locate(hits).values, np.arange(len(hits)), terms[hits])
            logs.append(terms)
        return Hits(Terms.of_logs(np.hstack(logs)), draws)


def as_probability(event: Event, report: Report) -> Report:
    limits = Range(("probability",), high=1.0), Range(("log_probability",), high=0.0)
    return report.stating(*limits) if event.proper else report
