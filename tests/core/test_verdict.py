"""The verdict follows from the facts alone, for each estimate."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from workers.core.records import decode, encode
from workers.report import Report
from workers.result import Code, Estimate, Result
from workers.stats import facts
from workers.stats.blind_spots import BlindSpots
from workers.stats.diagnostics import tail_length
from workers.stats.estimates import UNKNOWN, named_estimates
from workers.stats.facts import ALL
from workers.stats.mean import Mean
from workers.stats.tally import Tally
from workers.stats.verdict import Tolerance, judge

N = 20_000
RNG = np.random.default_rng(1)
NORMAL, CAUCHY, RARE = 1 + RNG.normal(size=N), RNG.standard_cauchy(N), 1.0 * (np.arange(N) < 5)


def report_of(**rows):
    mean = Mean.of(np.array(list(rows.values()), float), keep=tail_length(len(rows)))
    averaged = facts.Averaged(tuple(rows), mean, mean.count)
    return Report("test", named_estimates(list(rows), mean), ess=mean.count, degrees=mean.count - 1, facts=(averaged,))


def codes(verdict):
    return [warning.code for warning in verdict.faults]


def unreliable(verdict):
    return {name for name, estimate in verdict.estimates.items() if not estimate.reliable}


def test_every_fault_is_reported_and_names_its_estimates():
    verdict = judge(report_of(sound=NORMAL, wild=CAUCHY, empty=np.zeros(N), rare=RARE))
    about = {warning.code: warning.estimates for warning in verdict.faults}
    assert about == {"no_hits": ["empty"], "heavy_tail": ["wild"], "few_samples": ["rare"]}
    assert unreliable(verdict) == {"wild", "empty", "rare"}
    assert not verdict.reliable


def test_each_of_many_heavy_tails_is_marked():
    rng = np.random.default_rng(2)
    rows = {f"wild{n}": 1 / rng.random(N) ** 1.5 for n in range(30)} | {f"sound{n}": rng.random(N) for n in range(30)}
    assert unreliable(judge(report_of(**rows))) == {name for name in rows if name.startswith("wild")}


def test_an_estimate_that_is_not_shown_does_not_count():
    assert judge(report_of(sound=NORMAL, wild=CAUCHY), ["sound"]).reliable


def test_bad_weights_count_against_all_that_they_weigh_even_if_z_is_not_shown():
    report = Tally.of(np.log(np.abs(CAUCHY)) * 1.5, np.ones((1, N))).summary("test", ["h"], "")
    assert unreliable(judge(report)) == {"log_z", "z", "h"}
    assert "heavy_tail" in codes(judge(report, ["h"]))


def test_a_name_that_starts_with_log_is_no_twin():
    assert unreliable(judge(report_of(x=CAUCHY, log_x=NORMAL))) == {"x"}


def test_bounded_terms_have_no_heavy_tail_but_may_be_too_few():
    peak = 1 / (1e-9 + np.random.default_rng(3).random(N))
    assert codes(judge(report_of(f=peak))) == ["heavy_tail", "few_samples"]
    verdict = judge(report_of(f=peak).stating(facts.Bounded(ALL)))
    assert (codes(verdict), verdict.pareto_k) == (["few_samples"], None)


@pytest.mark.parametrize(("errors", "reliable"), [(0.0, True), (0.4, True), (-0.6, False), (math.inf, False)])
def test_a_bias_counts_once_it_is_comparable_to_the_error(errors, reliable):
    report = report_of(f=NORMAL, g=NORMAL)
    bias = facts.Bias(("f",), Code.STEP_LIMIT, "Paths were cut off.", errors * report.estimates["f"].std_error)
    assert unreliable(judge(report.stating(bias))) == (set() if reliable else {"f"})


def test_a_bias_of_known_size_can_join_the_error_bar():
    verdict = judge(report_of(f=NORMAL).stating(facts.Bias(ALL, Code.UNRESOLVED, "Lost.", 1.0, in_error_bar=True)))
    assert verdict.reliable
    assert [note.code for note in verdict.notes] == ["unresolved"]
    assert verdict.estimates["f"].std_error == pytest.approx(1, rel=1e-3)


def test_a_floor_on_a_logarithm_carries_over_to_the_total():
    report = Tally.of(0.1 * NORMAL, np.empty((0, N))).summary("test", [], "")
    z = judge(report.stating(facts.ErrorFloor(("log_z",), 0.05))).estimates["z"]
    assert z.std_error == pytest.approx(0.05 * z.value)


def test_samples_that_agree_are_exact_only_if_they_must():
    report = report_of(f=np.full(100, 7.0), zero=np.zeros(100))
    assert judge(report).estimates["f"].interval == pytest.approx((7 - 0.21, 7 + 0.21))
    exact = judge(report.stating(facts.Constant(ALL)))
    assert exact.reliable
    assert [estimate.std_error for estimate in exact.estimates.values()] == [0, 0]
    stepped = judge(report.stating(facts.StepSize(ALL, 2.0)))
    assert stepped.reliable
    assert stepped.estimates["zero"].interval == pytest.approx((-0.06, 0.06))


def test_a_proven_bound_that_is_contradicted_counts_against_everything():
    report = report_of(f=NORMAL, g=NORMAL)
    assert judge(report.stating(facts.LowerBound(("f",), 1.0, "Too low."))).reliable
    assert unreliable(judge(report.stating(facts.LowerBound(("f",), 1.1, "Too low.")))) == {"f", "g"}


def test_an_interval_stays_inside_the_range_of_the_truth():
    report = report_of(p=NORMAL - NORMAL.mean() + 1.001)
    estimate = judge(report.stating(facts.Range(ALL, 0.0, 1.0))).estimates["p"]
    assert estimate.interval[0] < estimate.value == estimate.interval[1] == 1


@pytest.mark.parametrize(("term", "code"), [(1e3, None), (1e12, "missed_mass"), (math.inf, "proposal_support")])
def test_mass_at_terms_too_large_to_have_been_drawn(term, code):
    spots = BlindSpots.of(np.log([term / 100]), np.log([0.1]))
    assert codes(judge(report_of(f=NORMAL).stating(facts.OtherPoints(ALL, spots, N)))) == ([code] if code else [])


def test_runs_agree_within_the_tolerance_of_the_job():
    runs = facts.IndependentRuns(("optimum",), np.array([0, 1e-3, 2e-3, 1e-3, 0, 2e-3, 1e-3, 2e-3]), 1e-15)
    report = Report("test", {"optimum": Estimate(value=2.0, std_error=None, interval=None)}, ess=None, facts=(runs,))
    loose, tight = (judge(report, tolerance=Tolerance(absolute=target)) for target in (1e-2, 1e-4))
    assert (loose.reliable, loose.maturity, loose.figures["agreeing_runs"]) == (True, 1, 8)
    assert (codes(tight), tight.figures["agreeing_runs"], tight.disagreement) == (["runs_disagree"], 2, 1e-3)


ROWS = {"sound": NORMAL[:4000], "wild": CAUCHY[:4000], "tied": np.full(4000, 3.0), "rare": RARE[:4000]}
REPORT = report_of(**ROWS)
subjects = st.one_of(st.just(ALL), st.lists(st.sampled_from(list(ROWS)), min_size=1, unique=True).map(tuple))
sizes = st.floats(0, 10)
adverse = st.one_of(
    st.builds(facts.Fault, subjects, st.sampled_from([Code.DIVERGENT, Code.UNSETTLED_SEARCH]), st.just("Failed.")),
    st.builds(facts.Bias, subjects, st.just(Code.ROUNDING), st.just("Rounded."), sizes),
    st.builds(facts.LowerBound, subjects, sizes, st.just("Too low.")),
)
any_fact = st.one_of(
    adverse,
    st.builds(facts.Note, subjects, st.just(Code.STEP_LIMIT), st.just("Cut off.")),
    st.builds(facts.Bounded, subjects),
    st.builds(facts.ErrorFloor, subjects, sizes),
    st.builds(facts.LargestTerm, subjects, sizes, st.integers(1, 5000)),
)


@settings(derandomize=True, deadline=None, max_examples=80)
@given(st.lists(any_fact, max_size=5), adverse, st.randoms(use_true_random=False))
def test_the_verdict_is_consistent_whatever_is_stated(stated, further, random):
    verdict = judge(REPORT.stating(*stated))
    named = {name for warning in verdict.faults for name in warning.estimates or ROWS}
    assert unreliable(verdict) == named
    assert verdict.reliable == (not named)
    for name, estimate in verdict.estimates.items():
        measured = REPORT.estimates[name]
        assert estimate.value == measured.value
        assert estimate.std_error >= measured.std_error
        assert estimate.interval[0] <= measured.interval[0] + 1e-12
    # No fact erases another, their order is immaterial, and they survive a checkpoint.
    assert unreliable(judge(REPORT.stating(*stated, further))) >= named
    random.shuffle(stated)
    again = judge(replace(REPORT, facts=decode(encode((*stated, *REPORT.facts)))))
    assert (unreliable(again), sorted(codes(again))) == (named, sorted(codes(verdict)))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.sampled_from(["sound", "wild", "rare"]), st.integers(-250, 250), st.sampled_from([0, 1e6]), st.booleans())
def test_the_verdict_does_not_depend_on_units(name, exponent, shift, negated):
    scale = 10.0**exponent * (-1 if negated else 1)
    assert codes(judge(report_of(f=scale * (ROWS[name] + shift)))) == codes(judge(report_of(f=ROWS[name])))


@pytest.mark.parametrize("reliable", [True, False])
def test_a_result_stored_before_estimates_had_verdicts_loads_with_the_jobs(reliable):
    stored = {
        **dict.fromkeys(["sequence", "samples", "progress", "elapsed_seconds", "cpu_seconds"], 1),
        "method": "plain",
        "stop_reason": "samples",
        "primary": "f",
        "estimates": {"f": {"value": 1, "std_error": 0.1, "interval": [0.8, 1.2]}},
        "diagnostics": {"reliable": reliable, "warnings": [{"code": "x", "message": "."}], "ess": 1, "pareto_k": None},
    }
    result = Result.model_validate(stored)
    assert result.estimates["f"].reliable == reliable
    assert not result.after_failure(2).estimates["f"].reliable


def test_a_missing_value_is_never_reliable_but_a_total_may_be_beyond_float64():
    report = Tally.of(1000 + 0.1 * NORMAL, np.empty((0, N))).summary("test", [], "")
    verdict = judge(replace(report, estimates={**report.estimates, "h": UNKNOWN}))
    assert verdict.estimates["z"].value is None
    assert (unreliable(verdict), codes(verdict)) == ({"h"}, ["no_estimate"])
