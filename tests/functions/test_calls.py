"""Functions in expressions: shapes, counting and every kind of job."""

import math
from dataclasses import replace

import pytest

import reweigh
from service.functions.catalogue import load_functions
from service.settings import FunctionsError, Settings
from tests.functions.support import MODELS, fold_with, limits_with, mean_of, run_with
from tests.support import assert_close, run_job, warning_codes
from workers.core.fold import Fold
from workers.errors import SpecError
from workers.kinds import parse_job
from workers.limits import Limits


@pytest.mark.parametrize(
    ("hidden", "written"),
    [
        ("exp(same(2 * x)) + x", "exp(2 * x) + x"),
        ("same(same(x) + same(3))", "x + 3"),
        ("line([x, 2], [1, 2, 4])[2]^2", "(x + 8)^2"),
        ("table(x)[1, 0] + table(x)[0, 1]^2", "3 * x + 4 * x^2"),
        ("length([x, 1]) + length([x, x], 2)", "5 * x^2 + 1"),
        ("cheap_square(x)", "x^2"),
    ],
)
@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_a_function_gives_what_its_formula_does(hidden, written, backend):
    job = mean_of({"difference": f"abs({hidden} - ({written})) / (1 + abs({written}))", "size": f"abs({written})"})
    estimates = run_with({**job, "method": {"name": "plain", "backend": backend}}).estimates
    assert estimates["difference"].value < 1e-14
    assert estimates["size"].value > 0.5


@pytest.mark.parametrize(
    ("integrand", "message"),
    [
        ("plane(x)", "x of plane(x) must be a vector of 10, not a number"),
        ("same(x, x)", "same(x) takes 1 argument(s), not 2"),
        ("length()", "takes 1 to 2 argument(s), not 0"),
        ("line([x, x], [1, 2, 3])[3]", "3"),
        ("line([x, x], [1, 2, 3]) + [1, 2]", "cannot combine a vector of 3 with a vector of 2"),
        ("palne(x)", "did you mean 'plane'?"),
    ],
)
def test_calls_are_checked_at_submission(integrand, message):
    with pytest.raises(SpecError) as refusal:
        parse_job(mean_of(integrand)).problem(limits_with())
    assert message in refusal.value.detail


def test_a_job_without_functions_has_no_evaluations():
    assert "evaluations" not in run_job(mean_of("x")).model_dump()
    with pytest.raises(SpecError, match="the job makes none"):
        run_job(mean_of("x", evaluations=100))


def test_a_point_counts_once_however_often_it_is_written():
    assert run_with(mean_of({"a": "same(x)", "b": "same(x)^2"}, samples=300)).evaluations == 300
    assert run_with(mean_of("same(x) + same(x + 1)", samples=300)).evaluations == 600


def test_a_noisy_function_is_asked_again_at_the_same_point():
    result = run_with(mean_of("jittered(2)", samples=400))
    assert_close(result, {"integral": 2})
    assert result.estimates["integral"].std_error == pytest.approx(0.05, rel=0.2)


WALK = {"initial": {"s": 0}, "transition": {"s": "normal(same(prev(s)) + 1, 1)"}}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["smc", "hmc"])
def test_methods_with_markov_moves_take_differences_for_gradients(method):
    model = {"type": "density", "variables": {"m": "normal(0, 1)"}, "observe": {"y": "normal(same(m), 1)"}}
    result = run_with(
        {"kind": "posterior", "model": model, "data": {"y": 2}, "method": method, "stop": {"rel_error": 0.03}}
    )
    assert_close(result, {"m": 1})
    assert (result.method, result.evaluations > 0) == (method, True)


@pytest.mark.slow
def test_a_process_calls_a_function_at_each_step():
    result = run_with({"kind": "process", **WALK, "steps": 3, "value": "s", "stop": {"samples": 3000}})
    assert_close(result, {"value": 3})
    assert result.evaluations >= 2 * 3000


@pytest.mark.slow
def test_a_filter_calls_a_function_at_each_step():
    job = {"kind": "filter", "initial": {"s": "normal(0, 1)"}, "transition": {"s": "normal(0, 1)"}}
    job |= {"observe": {"y": "normal(cheap_square(s)^0.5 * sign(s), 1)"}, "data": {"y": [0.5, -1]}}
    result = run_with({**job, "stop": {"rel_error": 0.01}})
    assert_close(result, {"log_z": -math.log(4 * math.pi) - 1.25 / 4})


@pytest.mark.parametrize("limit", [1, 50, 30_000])
def test_the_limit_holds_for_a_sampler_that_does_not_plan_for_it(limit):
    job = {"kind": "process", **WALK, "steps": 3, "value": "s", "method": "sis", "stop": {"evaluations": limit}}
    result = run_with(job)
    assert result.stop_reason == "evaluations"
    assert result.evaluations <= limit
    assert result.diagnostics.reliable == (limit > 50)
    assert ("out_of_evaluations" in warning_codes(result)) == (limit <= 50)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 1", "no function marked"),
        ("import no_such_package", "ModuleNotFoundError"),
        ("def f(:", "SyntaxError"),
        ("import os; os._exit(7)", "exit status 7"),
        ("import reweigh\n@reweigh.function\ndef exp(x): ...", "cannot be called exp"),
        ("import reweigh\n@reweigh.function\ndef same(x): ...", "both have a function same"),
        (None, "No such file"),
    ],
)
def test_a_bad_source_stops_the_start(tmp_path, text, message):
    if text:
        (tmp_path / "mine.py").write_text(text)
    with pytest.raises(FunctionsError, match=message):
        load_functions(Settings(functions=[MODELS] * ("same" in message) + [str(tmp_path / "mine.py")]))


@pytest.mark.parametrize("options", [{"size": 0}, {"size": 2.5}, {"cost": -1}, {"shapes": {"y": 3}}, {"name": "a b"}])
def test_bad_options_are_refused_at_once(options):
    with pytest.raises(ValueError, match=r"must be|not a parameter|no name"):
        reweigh.function(**{"name": "f", **options})(lambda x: x)


def test_a_checkpoint_is_refused_by_another_version_of_its_function():
    fold, _ = fold_with(mean_of("same(x)"))
    edited = {"same": replace(limits_with().offer.available["same"], version="edited")}
    Fold(fold.problem, fold.stop, fold.state)
    with pytest.raises(ValueError, match="has changed"):
        Fold(parse_job(mean_of("same(x)")).problem(Limits().offering(edited)), fold.stop, fold.state)


@pytest.mark.slow
def test_a_version_follows_the_modules_beside_the_file(tmp_path):
    def version():
        return load_functions(Settings(functions=[str(tmp_path / "mine.py")]))["f"].version

    (tmp_path / "mine.py").write_text("import reweigh, solver\nf = reweigh.function(solver.run, name='f')")
    (tmp_path / "solver.py").write_text("def run(x): return x")
    first, again = version(), version()
    (tmp_path / "solver.py").write_text("def run(x): return 2 * x")
    assert first == again != version()
