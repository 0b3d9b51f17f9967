"""`tempering`: optimisation in independent runs.

As the inverse temperature β grows, reference × exp(β f) gathers at the maxima of f (Kirkpatrick, Gelatt and Vecchi
1983; as SMC, Zhou and Chen 2013). Each run anneals a population, climbs from the best points that it has seen and from
the formula's hints, and polishes the highest. No search can prove an optimum global, so there is no error bar: the
evidence is that independent runs reach the same height.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.core import cost
from workers.core.phase import Phase
from workers.core.records import Record
from workers.inference.annealing import Annealing, AnnealingSettings, KernelMoves
from workers.inference.kernels import density_kernels
from workers.report import Report
from workers.result import Code, Estimate
from workers.stats.draws import Draws
from workers.stats.facts import ALL, Fault, IndependentRuns
from workers.targets.objective import HIGHEST, Objective
from workers.targets.optimiser import Effort, maximise, scan_axes


class RunSettings(Record):
    """The size of a first run. Budgets are in full chunks of work."""

    particles: int = 400
    """And ten more for each dimension."""
    ess_kept: float = 0.35
    scouting_budget: float = 0.1
    annealing_budget: float = 5.0
    polishing_budget: float = 10.0
    runs_a_size: int = 8
    """After so many runs, all of the above double."""
    most_doublings: int = 3


RUNS = RunSettings()
_MOST_NUMBERS = 2_000_000
_ITERATION_OVERHEAD = 200 * cost.NUMPY_CALL


class Runs(Record):
    """The tally of whole runs. All but `heights` and `draws` describe the best."""

    heights: Floats
    best: dict[str, Floats]
    unbounded: bool
    relief: float
    """How far it rose above its starting points, as a scale for what is negligible."""
    trace: Floats
    """The inverse temperature, the mean height and the highest so far, (3, steps)."""
    draws: Draws

    @staticmethod
    def ending_at(model: Objective, point: Floats, heights: Floats, trace: Floats) -> "Runs":
        """One run, whose starting points had these `heights`."""
        height, values = float(model.value(point)[0]), model.transform.locate(point)[0].values
        columns = {
            **model.space.columns(values),
            "objective": np.array([model.sign * height]),
            "log_weight": np.zeros(1),
        }
        unbounded = height > -math.inf and model.unbounded_at(values, height)
        relief = float(np.nan_to_num(height - np.quantile(heights, 0.9, method="higher"), nan=0.0))
        best = {name: x[..., 0] for name, x in values.items()}
        return Runs(np.array([height]), best, unbounded, relief, trace, Draws.first(columns))

    def merge(self, other: "Runs") -> "Runs":
        top = other if other.heights.max() > self.heights.max() else self
        return replace(top, heights=np.append(self.heights, other.heights), draws=self.draws.merge(other.draws))


class TemperedRuns(Phase[Objective, Runs]):
    """One run a chunk. While they disagree, they get larger."""

    particles: int | None

    def size(self, model: Objective, position: int, room: int | None) -> int:
        usual = min((RUNS.particles + 10 * model.dimension) * _effort(position), most_particles(model))
        if room is not None:
            usual = min(usual, max(16, room // max(1, RUNS.runs_a_size - position)))
        return self.particles or usual

    def run(self, model: Objective, position: int, size: int, rng: np.random.Generator) -> Runs:
        effort = _effort(position)
        starts = model.starts(
            cost.affordable(model.cost, effort * RUNS.scouting_budget, 64, most_particles(model)), rng
        )
        heights = model.value(starts)
        # A point that stands out at the start may be on a needle that the population never finds.
        standing_out = starts[:, np.argpartition(-heights, 1)[:2]]
        annealed, trace = _anneal(model, size, float(np.mean(heights > -np.inf)) or 1 / len(heights), effort, rng)
        candidates = np.hstack([annealed, standing_out])
        hints = model.hints(np.hstack([annealed, starts[:, :7]]), rng).points
        budget = effort * RUNS.polishing_budget
        if hints.size:
            count = cost.affordable(500 * model.cost, budget / 10, 6, 64)
            candidates = np.hstack([candidates, hints[:, np.argsort(-model.value(hints))[:count]]])
        summits, reached = maximise(model, candidates, Effort(_iterations(model, budget / 30, 3), tolerance=1e-6))
        point = _polished(model, summits[:, [reached.argmax()]], starts, budget, rng)

        return Runs.ending_at(model, point, heights, trace)

    def report(self, model: Objective, tally: Runs) -> Report:
        return runs_report(model, tally, "tempering")

    def series(self, model: Objective, tally: Runs) -> Mapping[str, Any]:
        powers, means, highest = tally.trace
        return {
            "rung": np.arange(len(powers)),
            "power": powers,
            "mean": model.sign * means,
            "best": model.sign * highest,
        }


def runs_report(model: Objective, tally: Runs, method: str) -> Report:
    top = float(tally.heights.max())
    # An optimum of zero has no relative error, so differences at the level of rounding count as none.
    rounding = 1e-10 * min(tally.relief, 1.0) + 1e-15 * abs(top)
    report = Report(
        method,
        {"optimum": Estimate(value=model.sign * top + 0.0, std_error=None, interval=None)},
        ess=None,
        sections={"best": tally.best if top > -math.inf else None},
        facts=(IndependentRuns(("optimum",), np.where(tally.heights == top, 0.0, top - tally.heights), rounding),),
        advice="Let the job run on, or narrow the variables' ranges.",
    )
    if top == -math.inf:
        message = "The objective is infinitely bad at every point tried. Narrow the variables' ranges."
        return report.stating(Fault(ALL, Code.NO_HITS, message))
    message = "The objective seems to improve without limit near the best point. Bound the variables away from it."
    return report.stating(Fault(ALL, Code.UNBOUNDED, message)) if tally.unbounded else report


def _anneal(
    model: Objective, size: int, feasible: float, effort: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The highest point that a population meets, and its trace. `feasible` is the share of starts that are allowed."""
    particles, logs = KernelMoves(model, int(np.clip(40 / (feasible * size), 1, 100))).start(size, rng)
    logs[particles.log_likelihood == -np.inf] = -np.inf
    highest = particles.take(particles.log_likelihood.argmax(axis=0, keepdims=True))
    if logs.max() == -np.inf:
        return highest.points, np.array([[0.0], [-np.inf], [-np.inf]])
    state = Annealing.start(
        AnnealingSettings(RUNS.ess_kept, HIGHEST), particles, logs, density_kernels(model.dimension), rng
    )
    step_cost = 8 * size * (model.cost + 25 * model.dimension + 100) + model.dimension**3 + 15 * _ITERATION_OVERHEAD
    first_top, trace = highest.log_likelihood[0], []
    for step in range(1 + cost.affordable(step_cost, effort * RUNS.annealing_budget)):
        while step and not (state := state.advanced(model, rng)).mixed:
            pass
        heights = state.particles.log_likelihood
        if (top := heights.max()) > highest.log_likelihood[0]:
            highest = state.particles.take(heights.argmax(axis=0, keepdims=True))
        trace.append((state.inverse_temperatures[-1], heights.mean(), highest.log_likelihood[0]))
        # Once the heights agree to a few digits, the polish does the rest far more cheaply.
        agreed = step > 2 and top - np.median(heights) < 1e-12 * abs(top) + 1e-7 * min(1.0, abs(top - first_top))
        if agreed or state.finished or np.abs(state.particles.points).max() > 1e30:
            break
    return highest.points, np.array(trace).T


def _polished(model: Objective, point: Floats, starts: Floats, budget: float, rng: np.random.Generator) -> Floats:
    """Scans along the axes and climbs by slopes in turn, to full precision."""
    height, each = model.value(point)[0], model.dimension * (model.cost + model.dimension)
    tries = cost.affordable(12 * each, budget / 12, 12, 256)
    rounds = cost.affordable(tries * each + _ITERATION_OVERHEAD, budget / 12, 3, 100)
    for _ in range(3):
        point = scan_axes(model, point, starts, tries, rounds, rng)
        point, (reached,) = maximise(model, point, Effort(_iterations(model, budget / 4, 50), tolerance=0.0))
        if not reached > height + 1e-13 * abs(reached):
            break
        height = reached
    return point


def _iterations(model: Objective, budget: float, least: int) -> int:
    return cost.affordable(30 * model.cost + _ITERATION_OVERHEAD, budget, least, 3000)


def most_particles(model: Objective) -> int:
    return _MOST_NUMBERS // (model.dimension + 32)


def _effort(position: int) -> int:
    return 1 << min(position // RUNS.runs_a_size, RUNS.most_doublings)
