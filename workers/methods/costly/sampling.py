"""Adaptive importance sampling in rounds, for functions whose evaluations are the whole cost.

Each round draws from a proposal that was fitted to all earlier points. Until the proposal has settled, a round is a
pilot: it gives a preliminary estimate, and is then set aside. From then on every term counts, with equal weight. A
term's mean is the answer whatever came before it, so the proposal may go on learning and the estimate stays unbiased
(Delyon and Portier 2018). No value is ever predicted in place of the function's own.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from workers.arrays import Floats, log_standard_normal
from workers.core.phase import SAMPLING, Phase, Pilot, SharedPilot
from workers.core.records import Record, decode, encode
from workers.inference.archive import Archive, Observed, log_ratios
from workers.inference.mixture import Defensive
from workers.inference.tangents import TANGENTS, TangentSearch
from workers.language import Program
from workers.methods.costly.learning import Lesson, learn_density, learn_event, wide_normal
from workers.methods.costly.rounds import chunks_for, part_of
from workers.methods.costly.subjects import EventSubject, Model, Subject, subject_of
from workers.methods.pilots.event import margin_scales
from workers.report import Report
from workers.result import Code
from workers.stats.blind_spots import BlindSpots
from workers.stats.draws import Draws
from workers.stats.facts import ALL, Bias, Fault
from workers.stats.tally import merge_optional
from workers.stats.verdict import judge
from workers.stats.weights import Weights
from workers.targets.event import Event
from workers.targets.integrand import Integrand
from workers.targets.proposal_ratio import log_ratio_to_proposal
from workers.targets.transforms import Latent


class CostlySettings(Record):
    """Sizes are in points. Shares of the budget apply where `stop.evaluations` is given."""

    round_size: int = 256
    round_size_a_dimension: int = 24
    smallest_round: int = 48
    round_share: float = 0.04
    """Of the budget, if that is less than the usual size."""
    growth: float = 0.125
    """A later round adds this share to the samples so far, which bounds how far a job overshoots its target."""
    largest_round: int = 500_000
    refit_growth: float = 1.8
    last_refit: int = 40
    """In rounds' worth of samples. The proposal is frozen from then on."""
    restarts: int = 2
    kept: int = 12
    """Rounds' worth of points that the archive keeps."""
    good_efficiency: float = 0.2
    """A round with this ESS per point settles the proposal. So do `patience` fits in a row to the target itself."""
    patience: int = 3
    stalled_rounds: int = 12
    """After each so many rounds of a pilot, its rounds grow by half."""
    pilot_rounds: int = 48
    """From here on rounds count as samples even if nothing has settled, so that `stop.samples` ends the job."""
    spreads: tuple[float, ...] = (2.0, 3.0, 4.5)
    hits_wanted: float = 0.06
    fewest_hits: int = 18
    """The search for an event widens until this share of a round's points, and at least so many, have hit it. With
    fewer, a second region could well have none."""
    common: float = 0.2
    """An event this likely is simply counted."""
    design_search: int = 8
    """Rounds' worth of points that the search for design points may take."""
    excused: float = 10.0
    """An event may be undefined where a term would be so many nats under the probability."""


COSTLY = CostlySettings()


class Plan(Record):
    """What the job asks for."""

    method: str
    count: int
    """The points in a round of the pilot."""
    adapts: bool
    may_count: bool = False
    """Whether a common event is left to plain sampling."""
    then: "Plan | None" = None
    """For a search that only checks the user's proposal: what follows it."""

    @staticmethod
    def within(evaluations: int | None, subject: Subject, method: str, adapts: bool, may_count: bool) -> "Plan":
        count = COSTLY.round_size + COSTLY.round_size_a_dimension * subject.space.dimension
        if evaluations:
            share = COSTLY.round_share * evaluations / (subject.evaluations_each or 1)
            count = min(count, max(int(share), COSTLY.smallest_round))
        return Plan(method, count - count % 16, adapts, may_count)


class Knowledge(Record):
    """All that has been learnt."""

    archive: Archive | None = None
    rounds: int = 0
    arrivals: int = 0
    """The fits in a row that were to the target itself."""
    restarts: int = 0
    scales: Floats | None = None
    """Of an event's margins."""
    spread: float = COSTLY.spreads[0]
    search: TangentSearch | None = None


class Packed(Record):
    """Knowledge as bytes. Every chunk of a round carries it, and only the fit that follows has any use for it."""

    data: bytes
    rounds: int

    @staticmethod
    def of(knowledge: Knowledge) -> "Packed":
        return Packed(encode(knowledge), knowledge.rounds)


class RoundTally(Record):
    """The subject's own tally, and the points if a proposal is yet to learn from them."""

    terms: Any
    count: int
    observed: Observed | None

    def merge(self, other: "RoundTally") -> "RoundTally":
        observed = merge_optional(self.observed, other.observed)
        return RoundTally(self.terms.merge(other.terms), self.count + other.count, observed)


class Sampling(Phase[Model, RoundTally]):
    """One round."""

    plan: Plan
    count: int
    proposal: Defensive | None
    knowledge: Packed | None
    """None once the proposal is frozen."""
    settled: bool
    earlier: RoundTally | None = None
    """The rounds that count, with their points since the last fit."""
    fitted_at: int = 0
    """Their number of points then."""
    log_excused: float = -COSTLY.excused
    blind_spots: tuple[BlindSpots, ...] = ()
    log_missed: Floats | None = None
    """For each of the subject's rows, the mass that the user's proposal cannot reach."""

    def subject(self, model: Model) -> Subject:
        return subject_of(model, own=not self.plan.adapts)

    def length(self, model: Model) -> int:
        return chunks_for(self.count, self.subject(model).simulators)

    def evaluations_each(self, model: Model) -> int | None:
        return self.subject(model).evaluations_each

    def size(self, model: Model, position: int, room: int | None) -> int:
        if not self.settled and self.knowledge and self.knowledge.rounds < COSTLY.pilot_rounds:
            return 0
        size = len(part_of(self.count, self.length(model), position))
        return min(size, room or size)

    def points(self, model: Model, position: int, size: int) -> int:
        return size or len(part_of(self.count, self.length(model), position))

    def run(self, model: Model, position: int, size: int, rng: np.random.Generator) -> RoundTally:
        subject, count = self.subject(model), self.points(model, position, size)
        transform = subject.transform
        points = self.proposal.draw_beside(transform, count, rng) if self.proposal else transform.draw(count, rng)
        log_reference = transform.locate(points)[1]
        measured, terms = subject.observe(points, log_ratios(self.proposal, points, log_reference), self.log_excused)
        return RoundTally(terms, count, Observed(points, log_reference, measured) if self.knowledge else None)

    def successor(self, model: Model, tally: RoundTally, folded: int) -> Phase[Model, Any] | None:
        if folded < self.length(model):
            return None
        total = self._total(tally)
        if not self.settled:
            return _Learning(self, total)
        count = int(np.clip(COSTLY.growth * total.count, self.plan.count / 2, COSTLY.largest_round))
        following = replace(self, count=count + -count % (64 if count > 256 else 16), earlier=total)
        due = self.knowledge and total.count >= COSTLY.refit_growth * self.fitted_at
        return _Learning(following, total) if due else following

    def report(self, model: Model, tally: RoundTally) -> Report | None:
        if not self.settled and tally.count < self.count:
            return None
        report = self.subject(model).report(self._total(tally).terms, self.plan.method, self.blind_spots)
        if not self.settled:
            message = "The proposal has not settled yet, so this estimate may be far off."
            return report.stating(Fault(ALL, Code.PRELIMINARY, message))
        if self.log_missed is None:
            return report
        return report.stating(_missed(model, report, self.log_missed))

    def draws(self, model: Model, tally: RoundTally) -> Draws | None:
        return self.subject(model).draws(self._total(tally).terms)

    def stage(self, model: Model) -> str:
        return SAMPLING if self.settled else _searching(model)

    def _total(self, tally: RoundTally) -> RoundTally:
        return self.earlier.merge(tally) if self.earlier else tally


def first_phase(model: Model, plan: Plan) -> Phase[Model, Any]:
    subject, blank = subject_of(model, own=not plan.adapts), Packed.of(Knowledge())
    if isinstance(model, Event) and (plan.adapts or (plan.method == "importance" and model.guided is not model.space)):
        # A user's proposal is checked against what a search without it finds.
        searching = replace(plan, method="cross_entropy", adapts=True, then=None if plan.adapts else plan)
        return Sampling(searching, plan.count, wide_normal(model.dimension, COSTLY.spreads[0], 0.4), blank, False)
    if not plan.adapts:
        start = Sampling(plan, plan.count, None, None, True)
    elif isinstance(subject.transform, Latent):
        # A wider normal shows whether the far tails matter. In many dimensions, only a little wider is of any use.
        spread = min(COSTLY.spreads[0], 1 + 2 / math.sqrt(subject.transform.dimension))
        start = Sampling(plan, plan.count, wide_normal(subject.transform.dimension, spread, 0.6), blank, False)
    else:
        start = Sampling(plan, plan.count, None, blank, False)
    checked = subject.space.uncovered and isinstance(subject.transform, Latent) and not isinstance(model, Event)
    return _SupportCheck(start) if checked else start


class _Learning(Pilot[Model]):
    """Adds the latest points to the archive, and fits the next proposal. It evaluates nothing."""

    last: Sampling
    total: RoundTally

    def stage(self, model: Model) -> str:
        return self.last.stage(model)

    def learn(self, model: Model, rng: np.random.Generator) -> Phase[Model, Any]:
        last, batch = self.last, self.total.observed
        assert last.knowledge
        assert batch
        known: Knowledge = decode(last.knowledge.data)
        archive = known.archive.adding(last.proposal, batch) if known.archive else Archive.of(last.proposal, batch)
        known = replace(known, archive=archive, rounds=known.rounds + 1)
        if isinstance(model, Event) and not known.search:
            return _scouted(model, last.plan, known)
        lesson = _lesson(model, last.plan, known, rng)
        if last.settled:
            return self._going_on(model, known, lesson)
        known = replace(known, arrivals=(known.arrivals + 1) * lesson.arrived)
        ratios = log_ratios(last.proposal, batch.points, batch.log_reference)
        efficiency = Weights(batch.measured[0] + ratios).ess / batch.count
        good = efficiency >= COSTLY.good_efficiency or lesson.proposal is None
        settled = lesson.arrived and (good or known.arrivals >= COSTLY.patience)
        if settled and last.plan.then:
            assert isinstance(model, Event)
            return _with_own_proposal(model, last.plan.then, archive)
        if known.rounds % COSTLY.stalled_rounds == 0 and known.rounds <= COSTLY.pilot_rounds and not known.arrivals:
            last = replace(last, plan=replace(last.plan, count=last.plan.count * 3 // 2))
        return _next_round(last, known, lesson, settled)

    def _going_on(self, model: Model, known: Knowledge, lesson: Lesson) -> Sampling:
        """Huge terms show a gap in the proposal, which this fit has seen and fills. The mean then starts afresh."""
        last, total = self.last, self.total
        faults = judge(last.subject(model).report(total.terms, last.plan.method, ())).faults
        if known.restarts < COSTLY.restarts and any(fault.code == Code.HEAVY_TAIL for fault in faults):
            following = _next_round(last, replace(known, restarts=known.restarts + 1), lesson, settled=True)
            return replace(following, count=max(last.count, total.count // 4))
        following = _next_round(last, known, lesson, settled=True)
        knowledge = None if total.count >= COSTLY.last_refit * last.plan.count else following.knowledge
        earlier = replace(total, observed=None)
        return replace(following, count=last.count, earlier=earlier, fitted_at=total.count, knowledge=knowledge)


def _lesson(model: Model, plan: Plan, known: Knowledge, rng: np.random.Generator) -> Lesson:
    assert known.archive
    if not isinstance(subject := subject_of(model, own=False), EventSubject):
        return learn_density(known.archive, plan.count, rng)
    assert known.search
    assert known.scales is not None
    scores = subject.scores(known.archive.observed.measured, known.scales)
    return learn_event(known.archive, scores, known.search.found, known.spread, plan.count, rng)


def _next_round(last: Sampling, known: Knowledge, lesson: Lesson, settled: bool) -> Sampling:
    assert known.archive
    plan, spots = last.plan, list[BlindSpots]()
    if known.search and (guesses := known.search.unexplored)[0].size:
        spots.append(
            BlindSpots.of(log_ratios(lesson.proposal, guesses[0], log_standard_normal(guesses[0])), guesses[1])
        )
    known = replace(known, archive=known.archive.best(lesson.merits, COSTLY.kept * plan.count))
    log_excused = (lesson.log_mass if lesson.log_mass > -math.inf else 0.0) - COSTLY.excused
    return Sampling(
        plan,
        plan.count,
        lesson.proposal,
        Packed.of(known),
        settled,
        None,
        0,
        log_excused,
        tuple(spots),
        last.log_missed,
    )


def _scouted(model: Event, plan: Plan, known: Knowledge) -> Phase[Model, Any]:
    """After a round from a wide normal: count a common event, widen further, or look for design points."""
    archive, subject = known.archive, subject_of(model, own=False)
    assert archive
    assert isinstance(subject, EventSubject)
    at, inside = archive.observed, archive.observed.measured[0] > -np.inf
    weights = Weights(archive.log_weights)
    if weights.average(inside.astype(float)) > COSTLY.common and (plan.may_count or plan.then):
        if plan.then:
            return _with_own_proposal(model, plan.then, archive)
        return Sampling(Plan("plain", plan.count, adapts=False), plan.count, None, None, True)
    wanted = max(COSTLY.hits_wanted * plan.count, COSTLY.fewest_hits)
    if inside.sum() < wanted and at.count < len(COSTLY.spreads) * max(plan.count, COSTLY.round_size):
        spread = COSTLY.spreads[min(known.rounds, len(COSTLY.spreads) - 1)]
        return Sampling(
            plan,
            plan.count,
            wide_normal(model.dimension, spread, 0.01),
            Packed.of(replace(known, spread=spread)),
            False,
        )
    scales = margin_scales(at.measured[1:])
    nearest = np.argsort(-subject.scores(at.measured, scales))[: max(inside.sum(), TANGENTS.starts_at_once)]
    search = TangentSearch.start(at.points[:, nearest], COSTLY.design_search * plan.count)
    return _DesignSearch(plan, replace(known, scales=scales, search=search))


class _DesignSearch(SharedPilot[Model, Floats]):
    """One step of the search for design points."""

    plan: Plan
    knowledge: Knowledge

    @cached_property
    def asked(self) -> Floats:
        assert self.knowledge.search
        return self.knowledge.search.asked

    def stage(self, model: Model) -> str:
        return _searching(model)

    def length(self, model: Model) -> int:
        return chunks_for(self.asked.shape[1] or 1, subject_of(model, own=False).simulators)

    def evaluations_each(self, model: Model) -> int | None:
        return subject_of(model, own=False).evaluations_each

    def points(self, model: Model, position: int, size: int) -> int:
        return len(part_of(self.asked.shape[1], self.length(model), position))

    def explore(self, model: Model, part: int, rng: np.random.Generator) -> Floats:
        subject, points = (
            subject_of(model, own=False),
            self.asked[:, part_of(self.asked.shape[1], self.length(model), part)],
        )
        assert isinstance(subject, EventSubject)
        assert self.knowledge.scales is not None
        if not points.size:
            return np.empty(0)
        return subject.scores(subject.observe(points, np.zeros(points.shape[1]), math.inf)[0], self.knowledge.scales)

    def learn(self, model: Model, parts: Sequence[Floats], rng: np.random.Generator) -> Phase[Model, Any]:
        known = self.knowledge
        assert known.search
        search = known.search.told(np.hstack(parts)) if self.asked.size else known.search
        known = replace(known, search=search)
        if search.climbers.size:
            return replace(self, knowledge=known)
        blank = Sampling(self.plan, self.plan.count, None, None, False)
        return _next_round(blank, known, _lesson(model, self.plan, known, rng), settled=False)


def _with_own_proposal(model: Event, plan: Plan, archive: Archive) -> Sampling:
    """Sampling from the user's proposal. The pilot's hits show what that leaves out."""
    at, log_ratio = archive.observed, Program([log_ratio_to_proposal(model.guided)], seldom=True)
    log_terms = log_ratio(model.latent.locate(at.points)[0].values, at.count)[0]
    spots = BlindSpots.of(
        log_terms + np.where(at.measured[0] > -np.inf, at.measured[0], 0), archive.log_weights + at.measured[0]
    )
    return Sampling(plan, plan.count, None, None, True, blind_spots=(spots,))


class _SupportCheck(SharedPilot[Model, Floats]):
    """Measures the mass that the user's proposal can never reach, which no diagnostic of its draws could see."""

    start: Sampling

    def length(self, model: Model) -> int:
        return self.start.length(model)

    def evaluations_each(self, model: Model) -> int | None:
        return self.start.evaluations_each(model)

    def points(self, model: Model, position: int, size: int) -> int:
        return self.start.points(model, position, 0)

    def explore(self, model: Model, part: int, rng: np.random.Generator) -> Floats:
        subject = self.start.subject(model)
        points = subject.space.missed(rng, self.points(model, part, 0))
        if not (unreached := points.log_weight > -np.inf).any():
            return np.full(1, -np.inf)
        return np.logaddexp.reduce(subject.log_sizes(points.take(unreached)), axis=1)

    def learn(self, model: Model, parts: Sequence[Floats], rng: np.random.Generator) -> Phase[Model, Any]:
        return replace(self.start, log_missed=reduce(np.logaddexp, parts) - math.log(self.start.count))


def _missed(model: Model, report: Report, log_missed: Floats) -> Bias:
    names = model.rows if isinstance(model, Integrand) else ("log_z",)
    log_z = report.estimates["log_z"].value or 0.0 if "log_z" in report.estimates else 0.0
    message = f"The proposal for {', '.join(model.space.uncovered[:5])} cannot reach part of the mass. Widen it."
    return Bias(names, Code.PROPOSAL_SUPPORT, message, np.exp(log_missed - log_z) * np.ones(len(names)))


def _searching(model: Model) -> str:
    return "searching for the event" if isinstance(model, Event) else "fitting a proposal"
