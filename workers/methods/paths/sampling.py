"""Sequential importance sampling of a stopped process: the mean of value × likelihood ratio over independent paths."""

from dataclasses import replace
from functools import reduce

import numpy as np

from workers.core.phase import Phase, Pilot, chunk_size
from workers.core.records import Record
from workers.inference.smc import final_population
from workers.methods.paths.probe import probe_paths
from workers.report import Report
from workers.result import JobWarning
from workers.stats.blind_spots import BlindSpots
from workers.stats.draws import Draws
from workers.stats.terms import Terms
from workers.targets.markov import STEP_NANOSECONDS, largest_population
from workers.targets.stopped_process import Paths, StoppedProcess

_ADVICE = "Use a proposal that leads, gently, to all the outcomes that matter."
_TRIAL_PATHS = 256
_CACHED_NUMBERS = 65_536


class PathTally(Record):
    terms: Terms
    draws: Draws
    steps: float
    cut_short: float

    @staticmethod
    def of(paths: Paths) -> "PathTally":
        draws = Draws.first({"value": paths.values, "steps": paths.lengths, "log_weight": paths.final_log_ratios})
        terms = Terms.of(paths.final_log_ratios, paths.values)
        return PathTally(terms, draws, float(paths.lengths.sum()), float(paths.cut_short.sum()))

    def merge(self, other: "PathTally") -> "PathTally":
        terms, draws = self.terms.merge(other.terms), self.draws.merge(other.draws)
        return PathTally(terms, draws, self.steps + other.steps, self.cut_short + other.cut_short)


class PathTrial(Pilot[StoppedProcess]):
    """Finds how long paths are, which sets the size of chunks, and what the proposal neglects."""

    def learn(self, model: StoppedProcess, rng: np.random.Generator) -> "PathSampling":
        usual = longest = float(model.steps)
        if model.until:
            lengths = _simulate(model, _TRIAL_PATHS, rng).lengths
            usual, longest = max(float(lengths.mean()), 1.0), float(lengths.max())
        guided = model.chain.guided is not model.chain.own
        return PathSampling(usual, longest, probe_paths(model, int(2 * longest + 50), rng) if guided else ())


class PathSampling(Phase[StoppedProcess, PathTally]):
    usual_steps: float
    longest_steps: float
    blind_spots: tuple[BlindSpots, ...]

    def size(self, model: StoppedProcess, position: int, room: int | None) -> int:
        cost = self.usual_steps * model.cost + model.chain.first.cost + model.value.cost + 40
        # The interpreter's time goes by the longest path, so a chunk must be large enough to be worth that.
        worthwhile = int(max(4 * self.longest_steps * STEP_NANOSECONDS / cost, min(4096, 5e8 / cost), 1))
        size = min(max(chunk_size(position, cost, None), worthwhile), largest_population(2 * model.chain.numbers))
        return min(size, room or size)

    def run(self, model: StoppedProcess, position: int, size: int, rng: np.random.Generator) -> PathTally:
        block = int(max(_CACHED_NUMBERS / model.chain.numbers, 1024) * self.longest_steps / self.usual_steps)
        counts = [min(block, size - start) for start in range(0, size, block)]
        return reduce(PathTally.merge, (PathTally.of(_simulate(model, count, rng)) for count in counts))

    def report(self, model: StoppedProcess, tally: PathTally) -> Report:
        report, count = tally.terms.report("sis", "value", _ADVICE, self.blind_spots), tally.terms.count
        figures = {"mean_steps": tally.steps / count, "unstopped_share": tally.cut_short / count}
        message = (
            f"{tally.cut_short:,.0f} of {count:,} paths had not met `until` at step {model.steps:,}, and their value "
            "was taken there. Raise `steps` to let them finish."
        )
        notes = (JobWarning(code="step_limit", message=message),) if tally.cut_short else ()
        return replace(report, notes=notes, diagnostics=figures)


def _simulate(model: StoppedProcess, count: int, rng: np.random.Generator) -> Paths:
    return final_population(model, count, rng, ess_threshold=0)[0]
