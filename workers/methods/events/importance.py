"""Independent samples of an event: P = mean(w 1[event]), under the variables' own laws, a proposal or a mixture."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import betaincinv

from workers.arrays import Floats
from workers.core.phase import Phase, chunk_size
from workers.core.records import Record
from workers.methods.events.cross_entropy import Fitted, weighted_hits
from workers.report import Report
from workers.result import Estimate, JobWarning
from workers.stats.blind_spots import BlindSpots
from workers.stats.draws import Draws, draw_limit
from workers.stats.estimates import UNKNOWN, total_estimates
from workers.stats.tally import merge_optional
from workers.stats.terms import Terms
from workers.stats.ties import allow_for_tied_total
from workers.targets.event import Event

_BLOCK_NUMBERS = 262_144
_FEW_MISSES = 100
_ADVICE = {
    "plain": "Use the method auto.",
    "importance": "Move the proposal so that it covers every part of the event, or leave it out.",
    "cross_entropy": "Try the method splitting.",
    "splitting": "Splitting needs a quantity that rises gradually towards the event. Use the method auto.",
}


class Hits(Record):
    terms: Terms
    draws: Draws | None

    def merge(self, other: "Hits") -> "Hits":
        return Hits(self.terms.merge(other.terms), merge_optional(self.draws, other.draws))


def event_draws(event: Event, values: Mapping[str, Floats], log_weights: Floats) -> Draws:
    return Draws.first({**event.space.columns(values), "log_weight": log_weights})


def at_most_one(event: Event, estimates: Mapping[str, Estimate]) -> dict[str, Estimate]:
    """Cut from `probability` and `log_probability` what no probability can be."""
    bounded = dict(estimates)
    for name, top in (("probability", 1.0), ("log_probability", 0.0)) if event.proper else ():
        estimate = estimates[name]
        low, high = estimate.interval or (None, None)
        if estimate.value is not None and low is not None and high is not None and high > top:
            shift = max(estimate.value - top, 0.0)
            bounded[name] = estimate.model_copy(
                update={"value": min(estimate.value, top), "interval": (low - shift, top)}
            )
    return bounded


class DirectSampling(Phase[Event, Hits]):
    """Draws from the user's proposal if there is one, and else from the variables' own laws."""

    method: str
    blind_spots: tuple[BlindSpots, ...] = ()
    searched: bool = False
    """Whether a search has already failed to find the event."""

    def size(self, model: Event, position: int, room: int | None) -> int:
        return chunk_size(position, model.guided.cost + model.evaluator.cost + 15, room)

    def run(self, model: Event, position: int, size: int, rng: np.random.Generator) -> Hits:
        logs, draws, block = [], None, max(256, _BLOCK_NUMBERS // (model.dimension + 8))
        for start in range(0, size, block):
            points = model.guided.draw(rng, min(block, size - start))
            inside = model.evaluator(points.values, points.log_weight)[0] != 0
            logs.append(np.where(inside, points.log_weight, -np.inf))
            if not start and len(hits := np.flatnonzero(inside)[: draw_limit(model.dimension)]):
                draws = event_draws(model, {name: x[..., hits] for name, x in points.values.items()}, logs[0][hits])
        return Hits(Terms.of_logs(np.hstack(logs)), draws)

    def report(self, model: Event, tally: Hits) -> Report:
        report = _report(model, tally.terms, self.method, self.blind_spots)
        if not model.proper or model.guided is not model.space:
            return report
        count = tally.terms.count
        hits = round(tally.terms.ess)
        if not hits:
            return self._empty(report, count)
        if count - hits < _FEW_MISSES < hits:
            return replace(report, estimates=_nearly_certain(hits, count), doubts=())
        return report

    def _empty(self, report: Report, count: int) -> Report:
        bound = -math.expm1(math.log(0.05) / count)
        advice = "A search did not find it either, so it may be impossible." if self.searched else _ADVICE[self.method]
        message = f"None of {count:,} samples met the event, so its probability is under {bound:.2g} (95%). {advice}"
        estimates = {
            "probability": Estimate(value=0.0, std_error=None, interval=(0.0, bound)),
            "log_probability": Estimate(value=None, std_error=None, interval=(None, math.log(bound))),
        }
        doubts = (JobWarning(code="no_hits", message=message),)
        return replace(report, estimates=estimates, doubts=doubts, diagnostics={"upper_bound": bound})


class MixtureSampling(Phase[Event, Hits]):
    fitted: Fitted
    by_complement: bool = False
    """The event is nearly certain, so it is its complement that is sampled."""

    def size(self, model: Event, position: int, room: int | None) -> int:
        return chunk_size(position, self.fitted.mixture.cost + model.cost + 15, room)

    def run(self, model: Event, position: int, size: int, rng: np.random.Generator) -> Hits:
        event, logs, draws = model.complement if self.by_complement else model, list[Floats](), None
        for points, block in weighted_hits(event, self.fitted.mixture, size, self.fitted.log_probability, rng):
            hits = np.flatnonzero(block > -np.inf)[: draw_limit(model.dimension)]
            if not logs and len(hits) and not self.by_complement:
                draws = event_draws(model, model.space.from_normal(points[:, hits]).values, block[hits])
            logs.append(block)
        return Hits(Terms.of_logs(np.hstack(logs)), draws)

    def report(self, model: Event, tally: Hits) -> Report:
        report = _report(model, tally.terms, "cross_entropy", self.fitted.blind_spots)
        report = replace(report, diagnostics={"components": len(self.fitted.mixture.components)})
        return replace(report, estimates=_one_minus(report.estimates["probability"])) if self.by_complement else report


def _report(event: Event, terms: Terms, method: str, blind_spots: tuple[BlindSpots, ...]) -> Report:
    report = terms.report(method, "probability", _ADVICE[method], blind_spots)
    estimates = allow_for_tied_total(total_estimates(terms.mean, "probability"), terms.mean, terms.count, "probability")
    return replace(report, estimates=at_most_one(event, estimates))


def _nearly_certain(hits: int, count: int) -> dict[str, Estimate]:
    """The exact binomial interval (Clopper and Pearson 1934), since the misses are too few for a normal one."""
    misses = count - hits
    high = float(betaincinv(hits + 1, misses, 0.975)) if misses else 1.0
    interval = float(betaincinv(hits, misses + 1, 0.025)), high
    error = math.sqrt(max(misses, 1) * hits / count) / count
    return _with_log(Estimate(value=hits / count, std_error=error, interval=interval))


def _with_log(estimate: Estimate) -> dict[str, Estimate]:
    if not (estimate.value and estimate.std_error and estimate.interval):
        return {"probability": estimate, "log_probability": UNKNOWN}
    low, high = (math.log(end) if end and end > 0 else None for end in estimate.interval)
    log = Estimate(value=math.log(estimate.value), std_error=estimate.std_error / estimate.value, interval=(low, high))
    return {"probability": estimate, "log_probability": log}


def _one_minus(rest: Estimate) -> dict[str, Estimate]:
    low, high = rest.interval or (None, None)
    if rest.value is None or rest.std_error is None or low is None or high is None or high >= 1:
        return {"probability": UNKNOWN, "log_probability": UNKNOWN}
    logs = math.log1p(-high), math.log1p(-low)
    return {
        "probability": Estimate(value=1 - rest.value, std_error=rest.std_error, interval=(1 - high, 1 - low)),
        "log_probability": Estimate(
            value=math.log1p(-rest.value), std_error=rest.std_error / (1 - rest.value), interval=logs
        ),
    }
