"""Run jobs in this process, and compare estimates with exact answers in standard errors."""

import time

from workers.core.fold import Fold
from workers.core.records import decode, encode
from workers.kinds import parse_job
from workers.limits import Limits
from workers.stats.stop import Stop


def fold_job(job, seed=1, checkpoints=True):
    """Run a job to its end and return its `Fold` and result. By default each state passes through a checkpoint."""
    spec = parse_job({"seed": seed, **job})
    fold = Fold(spec.problem(Limits()), spec.stop)
    return fold, _finish(fold, spec.seed, checkpoints)


def extend_job(fold, stop, seed=1):
    """Go on under a new rule, and return the result."""
    fold.extend(Stop.model_validate(stop))
    return _finish(fold, seed, checkpoints=True)


def _finish(fold, seed, checkpoints):
    started, seconds, reason = time.process_time(), 0.0, fold.stop_reason()
    while reason is None:
        chunk = fold.plan()
        fold.add(chunk, chunk.run(fold.problem, seed))
        if checkpoints:
            fold.state = decode(encode(fold.state))
        seconds = time.process_time() - started
        reason = fold.stop_reason() or ("seconds" if seconds > fold.stop.seconds else None)
    return fold.result(fold.state.index, seconds, seconds, reason)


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
