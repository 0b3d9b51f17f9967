"""Run jobs that call functions, in this process."""

from functools import cache
from pathlib import Path

from service.functions.catalogue import load_functions
from service.settings import Settings
from tests.support import extend_job
from workers.core.fold import Fold
from workers.kinds import parse_job
from workers.limits import Limits

MODELS = str(Path(__file__).with_name("models.py"))
PLANE = {"kind": "rare_event", "variables": {"x": "normal(0, 1, size=10)"}, "event": "plane(x) < 0"}
PLANE_PROBABILITY = 2.866515718791933e-07


@cache
def limits_with(path=MODELS):
    return Limits().offering(load_functions(Settings(functions=[path])))


def fold_with(job, seed=1, limits=None):
    """The job's `Fold` and result at its end."""
    spec = parse_job({"seed": seed, **job})
    fold = Fold(spec.problem(limits or limits_with()), spec.stop)
    return fold, extend_job(fold, job.get("stop", {}), seed)


def run_with(job, seed=1, limits=None):
    return fold_with(job, seed, limits)[1]


def mean_of(integrand, **stop):
    variables, stop = {"x": "normal(0, 1)"}, stop or {"samples": 200}
    return {"kind": "integral", "variables": variables, "integrand": integrand, "method": "plain", "stop": stop}
