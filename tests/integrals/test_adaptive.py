import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from tests.support import assert_close, fold_job, run_job, warning_codes
from workers.core.fold import Fold
from workers.inference.rounds import Round
from workers.methods.pilots.integral import integral_pilot
from workers.stats.stop import Stop
from workers.stats.verdict import judge

UNIT, LINE, HALF_LINE, NORMAL = "interval(0, 1)", "interval(-inf, inf)", "interval(0, inf)", "normal(0, 1)"


def job(variables, integrand, stop=None, **fields):
    variables = {"x": variables} if isinstance(variables, str) else variables
    stop = stop or {"rel_error": 0.003, "seconds": 100}
    return {"kind": "integral", "variables": variables, "integrand": integrand, "stop": stop, **fields}


def vector(measure, size):
    return f"{measure[:-1]}, size={size})"


HARD = {
    "far peak": (LINE, "exp(-(x - 1e6)^2)", math.sqrt(math.pi)),
    "needle on a plateau": (UNIT, "1 + 1e6 * exp(-((x - 0.3) / 1e-6)^2)", 1 + math.sqrt(math.pi)),
    "peak with no term of its own": (
        vector(UNIT, 3),
        "exp(-min(200 * sum((x - 0.3)^2), 5000 * sum((x - 0.8)^2) - 4))",
        (math.pi / 200) ** 1.5 + math.exp(4) * (math.pi / 5000) ** 1.5,
    ),
    "clipped needle": (UNIT, "1 + 1e14 * clip(1e-7 - abs(x - 0.637), 0, 1)", 2),
    "steep function of a count": ("poisson(2)", "exp(2.5 * x)", math.exp(2 * math.expm1(2.5))),
    "oblique ridge": (vector(LINE, 2), "exp(-x[0]^2 / 2 - (x[1] - 3 * x[0] - 5)^2 / 2e-8)", 2e-4 * math.pi),
    "overflow and cancellation": (HALF_LINE, "x^3 / (exp(x) - 1)", math.pi**4 / 15),
    "slow tail": ("interval(1, inf)", "x^-1.1", 10),
    "signed and singular": (UNIT, "log(x) / sqrt(x)", -4),
    "singular at both ends": ("interval(-1, 1)", "1 / sqrt(1 - x^2)", math.pi),
    "inner pole": (vector(LINE, 3), "exp(-sqrt(sum(x^2))) / sum(x^2)", 4 * math.pi),
    "thin support": (vector(UNIT, 4), "sum((x - 0.7)^2) < 1e-4", math.pi**2 / 2e8),
    "highest at a corner of its support": (
        vector(UNIT, 6),
        "prod(x < 0.35) * exp(2 * sum(x))",
        (math.expm1(0.7) / 2) ** 6,
    ),
    "two far tails": (NORMAL, "abs(x) > 9", 2 * special.ndtr(-9)),
    "dependent limits": ({"a": UNIT, "b": "interval(0, 1 - a)", "c": "interval(0, 1 - a - b)"}, "a * b * c", 1 / 720),
    "discrete": ({"k": "poisson(3)", "x": "normal(k, 1)"}, "x^2", 13),
    "rare and huge outcome": ({"k": "bernoulli(1e-7)", "x": "normal(1 + 1e7 * k, 1)"}, "x", 2),
    "rare choice between common ones": ("choice([1, 1e9, 2], [0.5, 1e-9, 0.5])", "x", 2.5),
    "oblique wave": (vector(NORMAL, 50), "cos(sum(x) / 5)", math.exp(-1)),
    "many dimensions": (vector(UNIT, 120), "exp(-sum(x^2))", (math.sqrt(math.pi) / 2 * math.erf(1)) ** 120),
}


@pytest.mark.parametrize("name", HARD)
def test_auto_needs_no_proposal_and_raises_no_warning(name):
    variables, integrand, exact = HARD[name]
    result = run_job(job(variables, integrand))
    assert_close(result, {"integral": exact})
    assert (result.method, result.stop_reason, warning_codes(result)) == ("adaptive", "rel_error", [])


@pytest.mark.parametrize("seed", [1, 14, 16])
def test_peaks_with_exponential_tails_get_long_tailed_components(seed):
    result = run_job(job(vector(LINE, 3), "exp(-norm(x)) + exp(-norm(x - 1e3))", {"rel_error": 0.02}), seed)
    assert_close(result, {"integral": 16 * math.pi})
    assert result.samples < 100_000


def test_several_expectations_under_a_density():
    result = run_job(job(HALF_LINE, {"mean": "x", "tail": "x > 20"}, log_density="2 * log(x) - x - 1e4"))
    assert_close(result, {"mean": 3, "tail": special.gammaincc(3, 20), "log_z": math.log(2) - 1e4})


@pytest.mark.parametrize(("family", "qmc"), [("none", True), ("axes", True), ("mixture", True), ("axes", False)])
def test_the_map_that_is_named_is_the_one_that_runs(family, qmc):
    method = {"name": "adaptive", "map": family, "qmc": qmc}
    result = run_job(job(vector(UNIT, 2), "exp(-50 * sum((x - 0.5)^2))", {"samples": 20_011}, method=method))
    assert_close(result, {"integral": math.pi / 50 * math.erf(math.sqrt(12.5)) ** 2})
    assert (result.samples, result.diagnostics.map, result.diagnostics.scrambles) == (
        20_011,
        family,
        32 if qmc else None,
    )


@pytest.mark.parametrize(
    ("variables", "integrand", "code"),
    [
        (UNIT, "1 + 1e-4 / (1 - x)", "divergent"),
        ("cauchy(0, 1)", "x", "divergent"),
        (HALF_LINE, "sin(x) / x", "divergent"),
        (UNIT, "1 / abs(x^2 - 0.5)", "divergent"),
        (vector(UNIT, 2), "1 / sum(x)^2", "divergent"),
        (vector(LINE, 2), "(abs(x[1] - 50) < 0.01) * (exp(-x[0]^2) + 1e-9 / (1 + abs(x[0])))", "divergent"),
        (vector(LINE, 2), "(x[1] > 3e4) * exp(3e4 - x[1]) * (exp(-x[0]^2) + 1e-12)", "divergent"),
        ("geometric(0.5)", "1 + 2^x / 1000", "divergent"),
        ("normal(0, 0.35)", "1 + tan(x)", "divergent"),
        (vector(UNIT, 3), "0 * x[0]", "no_hits"),
    ],
)
def test_an_integral_that_cannot_be_estimated_is_flagged(variables, integrand, code):
    result = run_job(job(variables, integrand, {"samples": 10_000}))
    assert not result.diagnostics.reliable
    assert warning_codes(result)[0] == code


def test_mass_beyond_the_reach_of_floats_is_in_the_error_bar():
    result = run_job(job(UNIT, "(1 - x)^-0.75", {"samples": 1 << 17}))
    assert_close(result, {"integral": 4}, errors=3)
    assert warning_codes(result) == ["unresolved"]


def test_the_error_falls_faster_than_independent_points_allow():
    few, many = (run_job(job(vector(UNIT, 2), "cos(sum(x))", {"samples": n})) for n in (1 << 13, 1 << 19))
    assert many.estimates["integral"].std_error < few.estimates["integral"].std_error / 100


def test_extending_from_any_count_gives_the_same_points():
    fields = job(vector(UNIT, 2), "cos(sum(x))")
    fold, _ = fold_job({**fields, "stop": {"samples": 9001}})
    fold = Fold(fold.problem, Stop(samples=1 << 15), fold.state)
    while not fold.stop_reason():
        chunk = fold.plan()
        fold.add(chunk, chunk.run(fold.problem, 1))
    direct = run_job({**fields, "stop": {"samples": 1 << 15}}).estimates["integral"]
    assert fold.report.estimates["integral"].value == pytest.approx(direct.value, rel=1e-13)


def test_a_larger_pilot_replaces_a_poor_proposal_and_keeps_a_good_one():
    fields = job(vector(UNIT, 2), "exp(-900 * sum((x - 0.5)^2))", {"samples": 1 << 13})
    rng = np.random.default_rng(0)
    for family, kept in (("none", False), ("axes", True)):
        fold, _ = fold_job({**fields, "method": {"name": "adaptive", "map": family}})
        phase, tally, _ = fold.state.reported
        model, plan = fold.problem.model, replace(phase.plan, family="auto" if family == "none" else "none", level=1)
        after = integral_pilot(model, replace(plan, incumbent=replace(phase, earlier=tally)))
        with np.errstate(all="ignore"):
            while isinstance(after, Round):
                parts = [after.explore(model, part, rng) for part in range(after.parts(model))]
                after = after.learn(model, parts, rng)
        assert (after.earlier is not None) == kept
        assert after.run_of.map.name != "none"


@pytest.mark.parametrize(
    ("variables", "integrand", "exact"),
    [
        (vector(UNIT, 3), "exp(-100 * sum((x - 0.5)^2))", (math.pi / 100) ** 1.5),
        # Unbent scrambles would nearly all count the same points below this jump, and all be wrong.
        (UNIT, "x < 0.50005", 0.50005),
    ],
)
def test_intervals_cover(variables, integrand, exact):
    fold, _ = fold_job(job(variables, integrand, {"samples": 1}))
    model, run, rng = fold.problem.model, fold.state.reported[0].run_of, np.random.default_rng(0)
    covered = 0
    with np.errstate(all="ignore"):
        for seed in range(200):
            scrambled = replace(run, seed=seed)
            report = scrambled.report(model, scrambled.advance(model, 0, 8192, rng))
            low, high = judge(report).estimates["integral"].interval
            covered += low <= exact <= high
    assert 181 <= covered <= 198
