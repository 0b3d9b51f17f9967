"""Multilevel splitting of paths (Kahn and Harris 1951), with levels that a pilot has frozen.

A population runs until each path ends or its score reaches the next level. Those that end add their values to the
estimate, and those that reach the level are cloned to fill the population again. That is the SMC loop with weights of
0 and 1, so the estimate is unbiased whatever the score. Errors come from independent populations.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from workers.arrays import Floats, Ints
from workers.core import cost
from workers.core.phase import Phase, Pilot
from workers.core.records import Record
from workers.inference.smc import run_smc
from workers.language import Node, in_order
from workers.language.backends.llvm.kernel import GROUPS
from workers.language.functions import fold, stack, subscript
from workers.language.graph import Varies
from workers.language.operations import Trait
from workers.methods.paths.proposal import Horizon
from workers.methods.paths.sampling import ADVICE, Lengths, PathSampling, path_draws, path_report
from workers.report import Report
from workers.result import Code
from workers.stats.blind_spots import BlindSpots
from workers.stats.draws import Draws
from workers.stats.facts import ALL, Fault
from workers.stats.mean import Mean
from workers.stats.terms import Terms
from workers.stats.verdict import VERDICT
from workers.stats.weights import Weights
from workers.targets.margins import alternatives
from workers.targets.markov import Law, State, largest_population, take
from workers.targets.stopped_process import (
    LOG_COPIES,
    LOG_WEIGHT,
    PAUSED,
    TIME,
    VALUE,
    Paths,
    Simulator,
    StoppedProcess,
    doubling,
)


@dataclass(frozen=True)
class SplittingSettings:
    """How levels are placed, and how large populations are."""

    passing_share: float = 0.3
    """Of a population, at each level."""
    pilot_paths: int = 512
    most_levels: int = 500
    paths_a_level: int = 64
    """The size of a population grows with the levels, which keeps its estimate's relative variance near 1/10."""
    most_scores: int = 4


SPLITTING = SplittingSettings()
_LEVEL, _WHICH, _CENTRE, _HIGHEST = "next level", "chosen score", "usual value", "highest score"


def _scores(process: StoppedProcess) -> list[Node]:
    """Candidates for a measure of progress: margins of the conditions in `value` and `until`, and the value itself."""
    value, conditions = process.value.node, list[Node]()
    for root in (value, *([process.until.node] if process.until else [])):
        tests = [node for node in in_order([root]) if node.args and Trait.CONDITION in node.operation.traits]
        conditions += [node for node in tests if not node.shape][-1:]
    ways = [alternatives(condition, holds) for holds in (True, False) for condition in conditions]
    margins = [
        _all("maximum", [_all("minimum", [fold("min", each) for each in way]) for way in options]) for options in ways
    ]
    # What lies inside max(x, 0) still moves while the value is flat.
    margins += [
        arg
        for node in in_order([value])
        if node.op == "maximum" and not node.shape
        for arg in node.args
        if arg.value is None
    ][:1]
    distance = (value - process.graph.input(_CENTRE, (), Varies.BY_CALL)).apply("abs")
    return [*list(dict.fromkeys(margins))[: SPLITTING.most_scores], distance]


def _all(op: str, nodes: list[Node]) -> Node:
    return reduce(lambda a, b: a.apply(op, b), nodes)


def _simulator(process: StoppedProcess) -> Simulator:
    def build() -> Simulator:
        graph, own = process.graph, Law.of(process.chain.own)
        score = subscript(stack(_scores(process)), graph.input(_WHICH, (), Varies.BY_CALL))
        highest = graph.input(_HIGHEST, ())
        step = replace(own, updates={highest: highest.apply("fmax", score)})
        reached = score.apply("fmax", -math.inf) >= graph.input(_LEVEL, (), Varies.BY_CALL)
        return Simulator(process, process.start_law, step, reached)

    return process.simulator("splitting", build)


class Ladder(Record):
    """A score with its levels."""

    horizon: Horizon
    centre: float
    """A usual value. Only the distance from it is estimated by the weighted paths."""
    score: int
    levels: tuple[float, ...] = ()
    patience: float = math.inf
    """After so many steps since its last level, a path faces Russian roulette at every doubling."""

    def run(
        self, process: StoppedProcess, state: State, level: float, rng: np.random.Generator, pilot: bool = False
    ) -> Paths:
        count = len(state[TIME])
        state = state | {_HIGHEST: np.full(count, -np.inf)}
        paths, made = Paths(_simulator(process), state, self.horizon.limit, state), 0
        inputs = {_LEVEL: np.array(level), _WHICH: np.array(float(self.score)), _CENTRE: np.array(self.centre)}
        for stretch in doubling():
            if made >= self.patience:
                paths.halve(rng)
            if pilot and process.until:
                paths.thin(stretch, cost.FULL_CHUNK / 32, rng, few=8)
            if not len(paths):
                return paths
            paths.advance(stretch, rng, inputs)
            paths.ended[_HIGHEST][paths.places] = paths.running[_HIGHEST]  # It counts even if roulette takes the path.
            made += stretch
        raise AssertionError


class _Population:
    """A model for the SMC loop, whose step k takes paths to level k. The particles are the paths as they left."""

    def __init__(self, process: StoppedProcess, ladder: Ladder) -> None:
        self.process, self.ladder, self.steps_made = process, ladder, 0.0

    def start(self, size: int, rng: np.random.Generator) -> tuple[State, Floats]:
        return self.advance(_simulator(self.process).start(size, rng, {}, strict=True), 0, rng)

    def finished(self, particles: State, step: int) -> bool:
        return step == len(self.ladder.levels)

    def select(self, particles: State, ancestors: Ints) -> State:
        return _cloned(particles, ancestors)

    def advance(self, particles: State, step: int, rng: np.random.Generator) -> tuple[State, Floats]:
        paths = self.ladder.run(self.process, particles, (*self.ladder.levels, math.inf)[step], rng)
        self.steps_made += paths.steps_made
        return paths.ended, _log_weights(paths.ended, paused=True)


def _log_weights(ended: State, paused: bool) -> Floats:
    return np.where((ended[PAUSED] > 0) == paused, ended[LOG_WEIGHT] + ended[LOG_COPIES], -np.inf)


def _cloned(ended: State, ancestors: Ints) -> State:
    return take(ended, ended, ancestors) | {LOG_WEIGHT: np.zeros(len(ancestors))}


class SplitTally(Record):
    """The tally of populations of split paths."""

    estimates: Terms
    """One for each population."""
    far: Terms
    """The mass of the values that lie far from the usual one."""
    lengths: Lengths
    draws: Draws

    def merge(self, other: "SplitTally") -> "SplitTally":
        parts = self.estimates.merge(other.estimates), self.far.merge(other.far), self.lengths.merge(other.lengths)
        return SplitTally(*parts, self.draws.merge(other.draws))


class Splitting(Phase[StoppedProcess, SplitTally]):
    """The production phase: a few populations a chunk."""

    ladder: Ladder
    particles: int
    path_cost: float
    """Rough nanoseconds for a member of a population, over all levels."""
    far_distance: float
    log_least_far: float
    """A bound on the mass beyond `far_distance`, from tilted paths."""
    other_blind_spots: tuple[BlindSpots, ...] = ()
    """One for each element of a vector value but the first."""

    def size(self, model: StoppedProcess, position: int, room: int | None) -> int:
        each = self.particles * self.path_cost + (len(self.ladder.levels) + 1) * 200 * cost.NUMPY_CALL
        size = self.particles * cost.affordable(each, min(1.0, 0.1 * 1.5 ** min(position, 10)))
        return min(size, room or size)

    def run(self, model: StoppedProcess, position: int, size: int, rng: np.random.Generator) -> SplitTally:
        sizes = [len(part) for part in np.array_split(np.arange(size), max(1, round(size / self.particles)))]
        return reduce(SplitTally.merge, (self._population(model, each, rng) for each in sizes))

    def _population(self, process: StoppedProcess, size: int, rng: np.random.Generator) -> SplitTally:
        population, log_share, parts = _Population(process, self.ladder), 0.0, []
        for ended, weights in run_smc(population, size, rng, ess_threshold=1):
            logs = _log_weights(ended, paused=False) + log_share
            parts.append(take(ended | {LOG_WEIGHT: logs}, [*ended], np.flatnonzero(logs > -np.inf)))
            log_share = weights.log_mean
        ended = {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}
        centres = self.ladder.centre * (np.arange(len(process.names))[:, None] == 0)
        logs, distances = ended[LOG_WEIGHT] - math.log(size), ended[VALUE] - centres
        log_sizes, signs = (part[:, None] for part in _signed_sum(logs, distances))
        sums = np.where(centres, centres + signs * np.exp(log_sizes), signs)
        estimate, sizes = Terms.of(np.where(centres, 0, log_sizes), sums), np.abs(distances[0])
        far = Terms.of(*_signed_sum(logs, np.where(sizes > self.far_distance, sizes, 0)))
        lengths = replace(Lengths.of(ended, ended[LOG_WEIGHT], size), steps=population.steps_made)
        order = rng.permutation(len(logs))
        draws = path_draws(process, take(ended, ended, order), logs[order] + math.log(max(len(logs), 1)))
        return SplitTally(estimate, far, lengths, draws)

    def report(self, model: StoppedProcess, tally: SplitTally) -> Report:
        report = path_report(model, tally.estimates, "splitting", self.other_blind_spots, tally.lengths.count)
        report = report.with_figures(populations=tally.estimates.count, levels=len(self.ladder.levels))
        if _log_upper_bound(tally.far.mean) < self.log_least_far:
            message = (
                f"Tilted paths found outcomes that matter, and that the levels do not lead to. {ADVICE['splitting']}"
            )
            report = report.stating(Fault(ALL, Code.MISSED_MASS, message))
        return tally.lengths.added_to(report, model, self.ladder.horizon.limit)


def _signed_sum(logs: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Σ exp(`logs`) × `values`, as the log of its size and its sign, each with an element for each row."""
    mean = Terms.of(np.append(logs, 0.0), np.pad(np.atleast_2d(values), ((0, 0), (0, 1)))).mean
    return np.log(np.abs(mean.mean) * mean.count) + mean.log_unit, np.sign(mean.mean)


def _log_upper_bound(mean: Mean) -> float:
    """What a positive mean is all but sure to lie under; +inf while it has no error bar."""
    moved = mean.mean + VERDICT.bound_errors * np.nan_to_num(mean.error, nan=np.inf)
    return float(np.fmax(np.log(moved) + mean.log_unit, -np.inf).item())


class Levels(Pilot[StoppedProcess]):
    """Places levels on each candidate score, and keeps the score that leads to the most mass. With a `rival`, it then
    keeps splitting only if that is the more efficient."""

    blank: Splitting
    particles: int | None
    rival: PathSampling | None
    rival_variance: float

    @staticmethod
    def after(
        horizon: Horizon,
        centre: float,
        far_distance: float,
        log_far_terms: Floats,
        particles: int | None,
        rival: PathSampling | None,
        rival_variance: float,
    ) -> "Levels":
        log_least = Weights(log_far_terms).log_mean_bound
        return Levels(
            Splitting(Ladder(horizon, centre, 0), 0, 0.0, far_distance, log_least), particles, rival, rival_variance
        )

    def learn(self, model: StoppedProcess, rng: np.random.Generator) -> Phase[StoppedProcess, Any]:
        best, log_best = self.blank, -math.inf
        for score in range(len(_scores(model))):
            splitting, log_mass, arrived = self._climb(model, replace(self.blank.ladder, score=score), rng)
            if not score or log_mass > log_best + 1:
                best, log_best = splitting, log_mass
            if arrived and log_mass > self.blank.log_least_far - 1:
                break
        if not self.rival:
            return best
        trial = reduce(SplitTally.merge, (best.run(model, 0, best.particles, rng) for _ in range(6))).far
        variance = (trial.count / max(trial.ess, 1e-9) - 1) * best.particles
        sound = trial.ess > 3 and _log_upper_bound(trial.mean) >= best.log_least_far
        return (
            best
            if sound and variance * best.path_cost < self.rival_variance * self.rival.path_cost(model)
            else self.rival
        )

    def _climb(
        self, process: StoppedProcess, ladder: Ladder, rng: np.random.Generator
    ) -> tuple[Splitting, float, bool]:
        """Also gives the log of the mass that was found, and whether far values became common."""
        simulator, far = _simulator(process), self.blank.far_distance
        count = min(SPLITTING.pilot_paths, largest_population(simulator.numbers))
        state, levels = simulator.start(count, rng, {}, strict=True), list[float]()
        log_share, log_mass, waited, steps, arrived = 0.0, -math.inf, 0.0, 0.0, False
        idle = 0.0  # The steps for which vector lanes wait on the longest path.
        while len(levels) < SPLITTING.most_levels and (steps + idle) * simulator.step_cost < cost.LONGEST_CHUNK / 4:
            free = ladder.run(process, state, math.inf, rng, pilot=True)
            distances, steps = np.abs(free.ended[VALUE][0] - ladder.centre), steps + free.steps_made
            logs, idle = _log_weights(free.ended, paused=False), idle + GROUPS * (free.ended[TIME] - state[TIME]).max()
            log_mass = max(log_mass, log_share + float(_signed_sum(logs - math.log(count), distances)[0][0]))
            waited = max(waited, (free.ended[TIME] - state[TIME])[(distances > 0) & (logs > -np.inf)].max(initial=0))
            highest = np.sort(free.ended[_HIGHEST])
            highest = highest[highest > (levels[-1] if levels else highest.min(initial=np.inf))]
            arrived = float(np.mean((distances > far) & (logs > -np.inf))) > SPLITTING.passing_share / 2
            if arrived or not len(highest):
                break
            level = float(highest[max(0, len(highest) - round(SPLITTING.passing_share * count))])
            ended = ladder.run(process, state, level, rng, pilot=True).ended
            weights = Weights(_log_weights(ended, paused=True))
            if not weights.ess:
                break
            waited = max(waited, (ended[TIME] - state[TIME])[ended[PAUSED] > 0].max())
            state, log_share = _cloned(ended, weights.ancestors(count, rng)), log_share + weights.log_mean
            levels.append(level)
        ladder = replace(ladder, levels=tuple(levels), patience=max(4 * waited, 64) if process.until else math.inf)
        path_steps = min(steps / count, ladder.patience * (len(levels) + 1))
        path_cost = simulator.cost(path_steps, 3 * (len(levels) + 1))
        size = self.particles or max(
            SPLITTING.paths_a_level * len(levels), cost.affordable(path_cost, 0.25, count, 8 * count)
        )
        size = min(size, largest_population(simulator.numbers))
        return replace(self.blank, ladder=ladder, particles=size, path_cost=path_cost), log_mass, arrived
