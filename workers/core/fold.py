"""A job as a fold over seeded chunks: plan, run anywhere, fold in order, report.

Chunk number n is always what the state after n folds asks for. Chunks planned further ahead are a guess that
the phase will last, and are dropped if it does not. So the bits depend on neither clocks nor workers.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from workers.core.phase import Phase, Problem
from workers.core.records import Record
from workers.report import Report, plain
from workers.result import Columns, Diagnostics, JobWarning, Result, StopReason
from workers.stats.estimates import UNKNOWN
from workers.stats.stop import Stop


class Chunk(Record):
    index: int
    """Its place in the job, and the key of its seed."""
    phase: Phase[Any, Any]
    position: int
    """Its place in the phase."""
    size: int

    def run(self, problem: Problem, seed: int) -> Any:
        sequence = np.random.SeedSequence(seed, spawn_key=(self.index,))
        with np.errstate(all="ignore"):
            return self.phase.run(
                problem.model, self.position, self.size, np.random.Generator(np.random.SFC64(sequence))
            )


class State(Record):
    """All that a checkpoint needs."""

    phase: Phase[Any, Any]
    tally: Any = None
    position: int = 0
    index: int = 0
    samples: int = 0
    reported: tuple[Phase[Any, Any], Any, int] | None = None
    """The phase, tally and sample count behind the latest report."""
    doubted_at: int = 0
    """The sample count at the latest report that was unreliable."""


class Fold:
    """Drives one job. The caller decides where and when its chunks run."""

    def __init__(self, problem: Problem, stop: Stop, state: State | None = None) -> None:
        self.problem = problem
        self.stop = stop
        self.state = state or State(problem.start)
        self.report: Report | None = None
        if self.state.reported:
            phase, tally, _ = self.state.reported
            with np.errstate(all="ignore"):
                self.report = phase.report(problem.model, tally)

    def plan(self, pending: Sequence[Chunk] = ()) -> Chunk | None:
        """The chunk after `pending`, those planned but not yet folded; None if that must wait for them."""
        state, model = self.state, self.problem.model
        position = state.position + len(pending)
        if position == state.phase.length(model):
            return None
        room = None
        if self.stop.samples is not None:
            room = self.stop.samples - state.samples - sum(chunk.size for chunk in pending)
            if room <= 0 and pending:
                return None
            # A round of chunks that reports only as a whole has to be finished.
            room = max(min(room, state.phase.most_room(model, position, self.stop.samples)), 1)
        size = state.phase.size(model, position, room)
        return Chunk(state.index + len(pending), state.phase, position, size)

    def add(self, chunk: Chunk, tally: Any) -> bool:
        """Fold in the next chunk, and say whether there is a new report.

        If `state.position` is 0 afterwards, a new phase has begun and all pending chunks are void.
        """
        state, model, phase = self.state, self.problem.model, self.state.phase
        assert chunk.index == state.index, "chunks fold in order"
        with np.errstate(all="ignore"):
            if state.position:
                tally = phase.merge(state.tally, tally)
            report = phase.report(model, tally)
            successor = phase.successor(model, tally, state.position + 1)
        samples = state.samples + chunk.size
        reported = (phase, tally, samples) if report else state.reported
        doubted_at = samples if report and report.doubts else state.doubted_at
        state = State(phase, tally, state.position + 1, state.index + 1, samples, reported, doubted_at)
        self.state = replace(state, phase=successor, tally=None, position=0) if successor else state
        self.report = report or self.report
        return report is not None

    @property
    def samples(self) -> int:
        return self.state.reported[2] if self.state.reported else 0

    @property
    def target(self) -> str:
        return self.stop.on or self.problem.estimates[0]

    def stop_reason(self) -> StopReason | None:
        """The rule that the latest report meets. `seconds` is left to the caller, who holds the clock."""
        return self.stop.met(self.report, self.target, self.samples, self.state.doubted_at) if self.report else None

    def result(
        self, sequence: int, elapsed_seconds: float, cpu_seconds: float, stop_reason: StopReason | None
    ) -> Result:
        report = self.report or self._empty_report()
        warnings = [*report.doubts, *report.notes, *self.problem.notes]
        if stop_reason == "seconds" and self.report and self.stop.has_goal:
            unmet = "could confirm its error bar" if self.stop.target_reached(report, self.target) else "met its target"
            message = f"Time ran out before the job {unmet}. Extend it, or raise stop.seconds."
            warnings.append(JobWarning(code="out_of_time", message=message))
        progress = self.stop.progress(report, self.target, self.samples, elapsed_seconds)
        return Result(
            sequence=sequence,
            method=report.method,
            samples=self.samples,
            progress=1.0 if stop_reason not in (None, "cancelled") else min(progress, 0.99),
            elapsed_seconds=elapsed_seconds,
            cpu_seconds=cpu_seconds,
            stop_reason=stop_reason,
            primary=self.problem.estimates[0],
            estimates={name: report.estimates[name] for name in self.problem.estimates},
            diagnostics=Diagnostics(
                reliable=not report.doubts,
                warnings=warnings,
                ess=report.ess,
                pareto_k=report.pareto_k,
                **plain(report.diagnostics),
            ),
            **plain(report.sections),
        )

    def tables(self) -> dict[str, Columns]:
        """`series` and `draws`, each empty where the method has none."""
        if not self.state.reported:
            return {"series": {}, "draws": {}}
        phase, tally, _ = self.state.reported
        with np.errstate(all="ignore"):
            series, draws = phase.series(self.problem.model, tally), phase.draws(self.problem.model, tally)
        return {"series": plain(series or {}), "draws": plain(draws.columns if draws else {})}

    def _empty_report(self) -> Report:
        message = "The job ended before its first estimate. Extend it, or raise stop.seconds."
        return Report(
            self.problem.method,
            dict.fromkeys(self.problem.estimates, UNKNOWN),
            ess=0,
            pareto_k=None,
            degrees=0,
            doubts=(JobWarning(code="no_estimate", message=message),),
        )
