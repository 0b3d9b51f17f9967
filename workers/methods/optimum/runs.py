"""Optimisation by tempering, in independent runs.

As the power b grows, reference × exp(b f) gathers at the maxima of f (Kirkpatrick, Gelatt and Vecchi 1983; as SMC,
Zhou and Chen 2013). Each run climbs its own ladder and polishes the best points that it has seen. No search can
prove an optimum global, so there is no error bar: the evidence is that independent runs reach the same height.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.core.phase import Phase
from workers.core.records import Record
from workers.inference.smc import run_smc
from workers.inference.tempering import LadderSearch
from workers.methods.density.moves import DensityTarget
from workers.methods.optimum.polish import ascend, height_at, polish
from workers.report import Report
from workers.result import Estimate, JobWarning
from workers.stats.draws import Draws
from workers.stats.stop import DEGREES_TO_STOP
from workers.targets.density import Cloud
from workers.targets.objective import HIGHEST, Objective

AGREEING_RUNS = 4
_RUNS_A_SIZE, _MOST_DOUBLINGS = 8, 3
_FIRST_PARTICLES = 400
_TEMPERING_NANOSECONDS, _POLISH_NANOSECONDS, _SCOUT_NANOSECONDS = 3e8, 6e8, 5e6
_ESS_KEPT = 0.35
_KEPT_HEIGHTS = 1000
_MOST_NUMBERS = 2_000_000


class Runs(Record):
    count: int
    heights: Floats
    """The highest that runs reached, falling."""
    best: dict[str, Floats]
    unbounded: bool
    relief: float
    """How far the best run rose above its best starting point, as a scale for what is negligible."""
    trace: Floats
    """For the best run: the power, the mean height and the highest so far, (3, rungs)."""
    draws: Draws

    def merge(self, other: "Runs") -> "Runs":
        top = other if other.heights[0] > self.heights[0] else self
        heights = -np.sort(-np.append(self.heights, other.heights))[:_KEPT_HEIGHTS]
        draws = self.draws.merge(other.draws)
        return Runs(self.count + other.count, heights, top.best, top.unbounded, top.relief, top.trace, draws)


class _Cooling(LadderSearch[Cloud]):
    def finished(self, particles: Cloud, step: int) -> bool:
        if step >= self.most_rungs - 1 or super().finished(particles, step) or np.abs(particles.points).max() > 1e30:
            return True
        # Once the heights agree to a few digits, the polish does the rest far more cheaply.
        heights = np.sort(particles.log_likelihood)
        top, middle = heights[-1], heights[len(heights) // 2]
        if step == 0:
            self.first_top = top
        return step > 2 and top - middle < 1e-12 * abs(top) + 1e-7 * min(1.0, abs(top - self.first_top))


class TemperedRuns(Phase[Objective, Runs]):
    """One run a chunk. While they disagree, they get larger."""

    particles: int | None

    def size(self, model: Objective, position: int, room: int | None) -> int:
        usual = min((_FIRST_PARTICLES + 10 * model.space.dimension) * _effort(position), most_particles(model))
        if room is not None:
            usual = min(usual, max(16, room // max(1, _RUNS_A_SIZE - position)))
        return self.particles or usual

    def run(self, model: Objective, position: int, size: int, rng: np.random.Generator) -> Runs:
        terrain, dimension, effort = model.terrain, model.space.dimension, _effort(position)
        starts = model.draw(int(np.clip(effort * _SCOUT_NANOSECONDS / terrain.cost, 64, most_particles(model))), rng)
        start_heights = terrain.heights(starts)
        # A point that stands out at the start may be on a needle that the population never finds.
        candidates = list(starts[:, np.argsort(-start_heights)[:2]].T)
        rung_cost = 8 * size * (terrain.cost + 25 * dimension + 100) + dimension**3 + 4e6
        feasible = max(float(np.mean(start_heights > -np.inf)), 1 / len(start_heights))
        target = DensityTarget(terrain, int(np.clip(40 / (feasible * size), 1, 100)))
        cooling = _Cooling(target, _ESS_KEPT, HIGHEST, 2 + int(effort * _TEMPERING_NANOSECONDS / rung_cost))
        highest, trace = (-math.inf, starts[:, 0]), []
        for cloud, weights in run_smc(cooling, size, rng, ess_threshold=1):
            if (height := float(cloud.log_likelihood.max())) > highest[0]:
                highest = height, cloud.points[:, cloud.log_likelihood.argmax()]
            trace.append((cooling.powers[-1], weights.average(cloud.log_likelihood), highest[0]))

        budget = effort * _POLISH_NANOSECONDS
        lured = [ascend(lure, starts[:, rng.integers(starts.shape[1])], budget / 100) for lure in model.lures]
        candidates += sorted(lured, key=lambda point: -height_at(terrain, point))[:3]
        candidates += [point for point in lured[:6] if not any(point is other for other in candidates)]
        tops = [highest[1], *(ascend(terrain, point, budget / 100) for point in candidates)]
        point = polish(terrain, max(tops, key=lambda top: height_at(terrain, top)), starts, budget, rng)

        height, values = height_at(terrain, point), model.values(point)
        row = model.space.flatten({name: x[..., None] for name, x in values.items()})
        columns = dict(zip(model.space.labels, row, strict=True))
        draws = Draws.first({**columns, "objective": np.array([model.sign * height]), "log_weight": np.zeros(1)})
        unbounded = height > -math.inf and model.unbounded_at(point, height)
        relief = float(np.nan_to_num(height - np.quantile(start_heights, 0.9, method="higher"), nan=0.0))
        return Runs(1, np.array([height]), values, unbounded, relief, np.array(trace).T, draws)

    def report(self, model: Objective, tally: Runs) -> Report:
        top, stop = float(tally.heights[0]), model.stop
        # An optimum of zero has no relative error, so differences at the level of rounding count as none.
        rounding = 1e-10 * min(tally.relief, 1.0) + 1e-15 * abs(top)
        targets = (stop.abs_error or 0.0, (stop.rel_error or (0.0 if stop.abs_error else 1e-6)) * abs(top))
        gaps = top - tally.heights
        agreeing = int(np.count_nonzero(gaps <= max(rounding, *targets)))
        gap = float(gaps[AGREEING_RUNS - 1]) if len(gaps) >= AGREEING_RUNS else math.inf
        # Once runs have ended in different places, a still better place that few runs find is likelier.
        runs_needed = _RUNS_A_SIZE if agreeing == tally.count else 2.5 * _RUNS_A_SIZE
        doubt = _doubt(tally, agreeing)
        return Report(
            "tempering",
            {"optimum": Estimate(value=model.sign * top + 0.0, std_error=None, interval=None)},
            ess=None,
            pareto_k=None,
            degrees=DEGREES_TO_STOP * tally.count / runs_needed,
            doubts=(doubt,) if doubt else (),
            diagnostics={"runs": tally.count, "agreeing_runs": agreeing, "disagreement": gap},
            sections={"best": tally.best if top > -math.inf else None},
            disagreement=0.0 if gap <= rounding else gap if math.isfinite(gap) else math.inf,
        )

    def series(self, model: Objective, tally: Runs) -> Mapping[str, Any]:
        powers, means, highest = tally.trace
        return {
            "rung": np.arange(len(powers)),
            "power": powers,
            "mean": model.sign * means,
            "best": model.sign * highest,
        }


def most_particles(model: Objective) -> int:
    return _MOST_NUMBERS // (model.space.dimension + 32)


def _effort(position: int) -> int:
    return 1 << min(position // _RUNS_A_SIZE, _MOST_DOUBLINGS)


def _doubt(tally: Runs, agreeing: int) -> JobWarning | None:
    if tally.heights[0] == -math.inf:
        message = "The objective is infinitely bad at every point tried. Narrow the variables' ranges."
        return JobWarning(code="no_hits", message=message)
    if tally.unbounded:
        message = "The objective seems to improve without limit near the best point. Bound the variables away from it."
        return JobWarning(code="unbounded", message=message)
    if agreeing < AGREEING_RUNS:
        message = (
            f"Only {agreeing} of {tally.count} independent runs reached the best value, so there may be a better one. "
            "Let the job run on, or narrow the variables' ranges."
        )
        return JobWarning(code="runs_disagree", message=message)
    return None
