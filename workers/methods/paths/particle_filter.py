"""The particle filter, with errors from independent populations.

log Ẑ estimates log p(y_0, …, y_T), and the weighted mean of the particles at step t estimates E[x_t | y_0, …, y_t].
Only those means are kept, (labels, reported steps), and the particles of past steps only for smoothing.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from workers.arrays import Floats, Ints
from workers.core import cost
from workers.core.phase import Phase
from workers.inference.replicates import Populations, Replicated, Replicates
from workers.inference.smc import run_controlled, run_smc
from workers.methods.paths.leaps import Leaps
from workers.methods.paths.quasi_filter import Islands, ordered_cost
from workers.methods.paths.smoothing import History, SmoothedReplicates
from workers.report import Report
from workers.result import Code
from workers.stats.diagnostics import TAILS, tail_shape
from workers.stats.draws import Draws
from workers.stats.facts import ALL, Fault
from workers.stats.tally import Tally
from workers.stats.verdict import VERDICT
from workers.stats.weights import Resampling, Weights
from workers.targets.markov import STEP_COST, State, take
from workers.targets.state_space import StateSpace

# A step at which fewer particles than this count has probably missed where its weight lies.
COLLAPSED_ESS = 10
NEGLIGIBLE_SHARE = 1e-9
_TAILS_A_CHUNK = 8
_DRAWS_A_POPULATION = 64
_PROBES = 1024
_FIRST_POPULATIONS = VERDICT.degrees_to_stop + 2
_FEWEST_ORDERED = 384
_TOGETHER_NANOSECONDS = 20 * STEP_COST


class ParticleFilter(Replicated[StateSpace]):
    """The method `smc` of a filter: one population a chunk, or a few small quasi-random ones."""

    ess_threshold: float
    resampling: Resampling
    quasi_random: bool

    def size(self, model: StateSpace, position: int, room: int | None) -> int:
        count, size, before = self._plan(model, position)
        if room is not None:
            size = min(size, max(self.populations.smallest, room // max(count, _FIRST_POPULATIONS - before)))
        return count * size

    def run(self, model: StateSpace, position: int, size: int, rng: np.random.Generator) -> Replicates:
        count, probe = self._plan(model, position)[0], SupportProbe(model, position)
        # A proposal that is too narrow is so at most steps, so a few are enough to show it.
        guided = model.chain.guided is not model.chain.own and model.length > 1
        inspected = set(rng.integers(1, model.length, _TAILS_A_CHUNK).tolist()) if guided else set()
        pauses = range(model.length) if probe.needed else sorted(step - 1 for step in inspected)
        course: Islands | Leaps
        if self.quasi_random:
            course = Islands(model, count, size // count)
            steps = run_controlled(course, size, rng, partial(course.resample, rng))
        else:
            course = Leaps(model, self.ess_threshold, pauses)
            steps = run_smc(course, size, rng, self.ess_threshold, self.resampling)
        shapes: list[float] = []
        history = History(model, count) if model.smooth else None
        for state, weights in steps:
            probe.look(state, weights, course.log_z, course.step, rng)
            if course.step + 1 in inspected and weights.ess:
                shapes.append(_next_tail_shape(model, state, weights, course.step + 1, rng))
            if history:
                history.add(state, weights)
        log_z, means, ess = course.summaries.log_z, course.summaries.means, course.summaries.ess
        logs = weights.logs + np.repeat(course.log_z, size // count) if self.quasi_random else weights.logs
        chosen = rng.choice(size, min(size, count * _DRAWS_A_POPULATION), replace=False)
        sums: dict[str, Any] = {"ess": ess[-1], "ess_by_step": ess, "unreachable": probe.share, "particles": size}
        sums |= {"tail_shapes": sum(shapes), "tails": len(shapes)}
        sizes = np.full(count, size / count)
        tallies = Tally.of(log_z[-1], np.empty((0, count)), sizes), Tally.of(log_z, means, sizes)
        draws = final_draws(model, take(state, state, chosen), logs[chosen])
        if history:
            return SmoothedReplicates(*tallies, draws, sums, smoothed=history.smoothed(log_z[-1], sizes, rng))
        return Replicates(*tallies, draws, sums)

    def successor(self, model: StateSpace, tally: Replicates, folded: int) -> Phase[StateSpace, Any] | None:
        size = self._plan(model, folded)[1]
        if tally.agreement < VERDICT.least_agreement or _heavy_tail(tally):
            return self.enlarged(tally, size)
        if not _collapse(tally) or not isinstance(larger := self.enlarged(tally, size), ParticleFilter):
            return None
        # The ESS says how many particles are missing, so a near miss needs less than the usual growth.
        enough = 2 * size * COLLAPSED_ESS / max(float(np.min(tally.sums["ess_by_step"])) / tally.count, 1.0)
        return replace(
            larger, populations=replace(larger.populations, first=min(larger.populations.first, int(enough)))
        )

    def _plan(self, model: StateSpace, position: int) -> tuple[int, int, int]:
        """How many populations a chunk runs, their size, and how many came before.

        Small populations waste time, so once there are enough to stop on, they double as fast as the error bar's
        degrees of freedom allow.
        """
        sizes, before, stage = self.populations, 0, _FIRST_POPULATIONS
        size, usual = sizes.first, max(sizes.first, sizes.usual)
        while True:
            together = _TOGETHER_NANOSECONDS / (size * ordered_cost(model)) if self.quasi_random else 1
            together = min(together, model.most_particles / size)
            count = 2 ** int(math.log2(min(max(together, 1), _FIRST_POPULATIONS // 2)))
            if size == usual or position < stage // count:
                return count, size, before + position * count
            position, before = position - stage // count, before + stage
            size, stage = min(2 * size, usual), _FIRST_POPULATIONS // 2

    def report(self, model: StateSpace, tally: Replicates) -> Report:
        report = tally.summary("smc", [], "Let the job run on, so that they grow, or give a better proposal.")
        faults = (*unreachable(float(tally.sums["unreachable"])), *_collapse(tally), *_heavy_tail(tally))
        ess = np.asarray(tally.sums["ess_by_step"])
        figures = {"least_ess": ess.min(), "least_ess_step": ess.argmin(), "quasi_random": self.quasi_random}
        return report.stating(*faults).with_figures(**figures)

    def series(self, model: StateSpace, tally: Replicates) -> Mapping[str, Any]:
        ess = np.asarray(tally.sums["ess_by_step"])[model.reported_steps]
        columns = {"t": model.reported_steps, "ess": ess, "ess_fraction": ess / tally.sums["particles"]}
        return columns | tally.levels.columns(model.labels)

    def tables(self, model: StateSpace, tally: Replicates) -> Mapping[str, Mapping[str, Any] | None]:
        tables = dict(super().tables(model, tally))
        if isinstance(tally, SmoothedReplicates) and tally.smoothed:
            columns = tally.smoothed.columns(model.labels)
            del columns["log_z"], columns["log_z_std_error"]
            tables["smoothed"] = {"t": model.reported_steps, **columns}
        return tables


def populations(model: StateSpace, particles: int | None, quasi_random: bool) -> Populations:
    if particles:
        return Populations.fixed(particles)
    each = ordered_cost(model) if quasi_random else model.cost
    nanoseconds = model.length * each
    # With fewer particles than this, most of a step's time would go to Python. A kernel returns only to resample.
    worthwhile = max(128, STEP_COST / each / (4 if model.in_kernel and not quasi_random else 1))
    largest = min(max(32 * worthwhile, cost.LONGEST_CHUNK / nanoseconds), model.most_particles)
    usual = min(max(cost.FULL_CHUNK / nanoseconds, 16 * worthwhile), 64 * worthwhile, largest)
    if quasi_random:
        first = max(_FEWEST_ORDERED, 2e5 / nanoseconds)
    else:
        # The variance of log Ẑ goes as length / particles.
        first = max(worthwhile, cost.FIRST_CHUNK / nanoseconds, min(4 * model.length, cost.FULL_CHUNK / nanoseconds))
    first = int(min(first, usual))
    return Populations(first, min(32, first), int(largest), int(usual))


class SupportProbe:
    """Measures, beside a job's first population, the share of the likelihood that the proposal cannot reach."""

    def __init__(self, model: StateSpace, position: int) -> None:
        self.model = model
        self.needed = position == 0 and bool(model.chain.guided.uncovered)
        self.share, self._log_lost = 0.0, -math.inf

    def look(self, state: State, weights: Weights, log_z: Floats, step: int, rng: np.random.Generator) -> None:
        """Call it at every step. `log_z` has an entry for each population that the weights span."""
        if not self.needed:
            return
        log_found = Weights(log_z).log_mean
        if self._log_lost > -math.inf:
            self.share += math.exp(self._log_lost - np.logaddexp(self._log_lost, log_found))
        if weights.ess and not self.model.finished(state, step):
            parents = take(state, state, weights.ancestors(min(len(weights), 16 * _PROBES), rng))
            self._log_lost = log_found + Weights(self.model.log_unreachable(parents, step + 1, rng)).log_mean


def unreachable(share: float) -> tuple[Fault, ...]:
    if share <= NEGLIGIBLE_SHARE:
        return ()
    message = "The proposal never reaches some states that the model and the data allow, so log_z is too low. Widen it."
    return (Fault(ALL, Code.PROPOSAL_SUPPORT, message),)


def collapse(ess: Floats, advice: str, steps: Ints | None = None) -> tuple[Fault, ...]:
    """`ess` is that of one population at `steps`, or at every step."""
    if ess.min() >= COLLAPSED_ESS:
        return ()
    first = int(np.argmax(ess < min(COLLAPSED_ESS, 2 * ess.min() + 1e-9)))
    step = first if steps is None else steps[first]
    seen = f"the ESS falls to {ess[first]:.3g}" if ess[first] else "no particle can produce the observation"
    return (Fault(ALL, Code.COLLAPSE, f"The filter collapses at t = {step}, where {seen}. {advice}"),)


def final_draws(model: StateSpace, state: State, log_weights: Floats) -> Draws:
    return Draws.first({**model.chain.first.columns(state), "log_weight": log_weights})


def _collapse(tally: Replicates) -> tuple[Fault, ...]:
    advice = "Check that observation, give its distribution heavier tails, or add a proposal that uses it."
    return collapse(np.asarray(tally.sums["ess_by_step"]) / tally.count, advice)


def _heavy_tail(tally: Replicates) -> tuple[Fault, ...]:
    shape = tally.sums["tail_shapes"] / max(float(tally.sums["tails"]), 1)
    if shape <= TAILS.infinite_variance:
        return ()
    message = f"The weights of a step have a heavy tail (Pareto k = {shape:.2f}). Widen the proposal."
    return (Fault(ALL, Code.HEAVY_TAIL, message),)


def _next_tail_shape(model: StateSpace, state: State, weights: Weights, step: int, rng: np.random.Generator) -> float:
    """Pareto k of the increments of `step` alone. The Ẑ of a few dozen populations would not show such a tail."""
    parents = model.select(state, weights.ancestors(max(_PROBES, len(weights) // _TAILS_A_CHUNK), rng))
    increments = Weights(model.advance(parents, step, rng)[1]).normalised
    return tail_shape(np.sort(increments), len(increments)) or 0.0
