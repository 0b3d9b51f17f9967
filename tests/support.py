"""Run jobs in this process, and compare estimates with exact answers in standard errors."""

import time

from workers.core.fold import Fold
from workers.core.records import decode, encode
from workers.kinds import parse_job
from workers.limits import Limits


def fold_job(job, seed=1, checkpoints=True):
    """Run a job to its end and return its `Fold` and result. By default each state passes through a checkpoint."""
    spec = parse_job({"seed": seed, **job})
    fold = Fold(spec.problem(Limits()), spec.stop)
    started, reason = time.process_time(), None
    while reason is None:
        chunk = fold.plan()
        fold.add(chunk, chunk.run(fold.problem, spec.seed))
        if checkpoints:
            fold.state = decode(encode(fold.state))
        seconds = time.process_time() - started
        reason = fold.stop_reason() or ("seconds" if seconds > spec.stop.seconds else None)
    return fold, fold.result(fold.state.index, seconds, seconds, reason)


def run_job(job, seed=1):
    return fold_job(job, seed)[1]


def assert_close(result, expected, errors=4.0):
    """The job is reliable, and each named estimate is within `errors` standard errors of its exact value."""
    assert result.diagnostics.reliable, result.diagnostics.warnings
    for name, exact in expected.items():
        estimate = result.estimates[name]
        assert abs(estimate.value - exact) <= errors * estimate.std_error + 1e-13 * abs(exact), (
            name,
            estimate,
            exact,
        )


def warning_codes(result):
    return [warning.code for warning in result.diagnostics.warnings]
