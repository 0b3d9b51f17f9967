"""The one-pass kernel against the careful evaluation of the same points."""

import numpy as np
import pytest

from tests.support import assert_close, fold_job, run_job
from workers.errors import SamplingError
from workers.kinds import parse_job
from workers.limits import Limits
from workers.methods.integrals.tally import RowTally


def job(integrand, **fields):
    return {"kind": "integral", "method": "plain", "variables": {"x": "normal(0, 1)"}, "integrand": integrand, **fields}


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize(
    "fields",
    [
        {"integrand": {"a": "1e9 + x", "b": "x^3", "c": "x > 9", "d": "2"}},
        {"integrand": {"a": "sqrt(x)", "b": "1e7 + x"}, "log_density": "where(x > 0, -100 - x, -inf)"},
        {"variables": {"x": "interval(0, inf)", "y": "normal(0, 1 + x)"}, "integrand": "exp(-x) * cos(y)"},
    ],
)
def test_the_kernels_sums_are_those_of_its_points(fields, backend):
    model = parse_job({**job("x"), **fields, "method": {"name": "plain", "backend": backend}}).problem(Limits()).model
    fused, rng = model.fused("draw"), np.random.default_rng
    with np.errstate(all="ignore"):
        first = fused.tally([({}, 4096)], fused.reference({}, rng(0)), rng(1))
        found = RowTally.summed(first).merge(RowTally.summed(fused.tally([({}, 8192)], first.reference, rng(2))))
        expected = RowTally.of(model, [model.evaluate(fused.draw(4096 * seed, rng(seed))) for seed in (1, 2)])
        reports = [each.report(model, "plain") for each in (found, expected)]
        np.testing.assert_allclose(found.log_sizes, expected.log_sizes, rtol=1e-12, atol=1e-12)
        for ours, theirs in zip(*(report.facts for report in reports), strict=True):
            if hasattr(ours, "mean"):
                tails = [np.sort(np.abs(fact.mean.influences))[..., -100:] for fact in (ours, theirs)]
                np.testing.assert_allclose(*tails, rtol=1e-6)
    assert reports[0].ess == pytest.approx(reports[1].ess)
    for name, estimate in reports[1].estimates.items():
        assert reports[0].estimates[name].value == pytest.approx(estimate.value, rel=1e-12)
        assert reports[0].estimates[name].std_error == pytest.approx(estimate.std_error, rel=1e-6)


def test_a_rare_nan_in_a_late_chunk_still_fails_the_job():
    with pytest.raises(SamplingError, match=r"is not a number at x = -4\.[5-9]"):
        run_job(job("sqrt(x + 4.5)", stop={"samples": 5_000_000}))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_terms_beyond_the_kernels_range_keep_their_error_bar(scale):
    assert_close(run_job(job(f"{scale} * x^2", stop={"samples": 50_001})), {"integral": scale})


def test_draws_come_from_as_many_chunks_as_it_takes():
    fold, result = fold_job(job("x^2", draws=90_000, stop={"samples": 100_003}))
    assert (result.samples, len(fold.tables()["draws"]["x"])) == (100_003, 90_000)
