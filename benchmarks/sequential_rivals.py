"""The other libraries' side of `benchmarks.sequential`. It runs in their own environment, as a script.

Reads {"returns": [...], "seconds": s}; writes, for each method, its estimates and the CPU seconds of one run.
"""

import json
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import openturns as ot
import particles
from particles import distributions, state_space_models


class Volatility(state_space_models.StateSpaceModel):
    def PX0(self) -> Any:
        return distributions.Normal(-1, 0.74)

    def PX(self, t: int, xp: Any) -> Any:
        return distributions.Normal(-1 + 0.97 * (xp + 1), 0.18)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return distributions.Normal(0, np.exp(x / 2))


def log_likelihood(returns: list[float], quasi_random: bool) -> float:
    model = state_space_models.Bootstrap(ssm=Volatility(), data=returns)
    algorithm = particles.SMC(fk=model, N=8192 if quasi_random else 10_000, qmc=quasi_random, collect="off")
    algorithm.run()
    return float(algorithm.logLt)


def plane_probability() -> float:
    names = [f"x{i}" for i in range(10)]
    total = ot.CompositeRandomVector(ot.SymbolicFunction(names, ["+".join(names)]), ot.RandomVector(ot.Normal(10)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(total, ot.Greater(), 5 * math.sqrt(10)))
    # 10,000 points a level, evaluated in blocks, which is far quicker than its default of one at a time.
    algorithm.setBlockSize(1000)
    algorithm.setMaximumOuterSampling(10)
    algorithm.run()
    return float(algorithm.getResult().getProbabilityEstimate())


def repeat(run: Callable[[], float], seconds: float) -> dict[str, Any]:
    run()  # compiles what needs it
    estimates, started = [], time.process_time()
    while time.process_time() - started < seconds or len(estimates) < 8:
        estimates.append(run())
    return {"estimates": estimates, "seconds": (time.process_time() - started) / len(estimates)}


if __name__ == "__main__":
    task = json.load(sys.stdin)
    np.random.seed(1)  # noqa: NPY002 (`particles` draws from the global generator)
    ot.TBB.Disable()
    results = {
        "bootstrap": repeat(lambda: log_likelihood(task["returns"], False), 2 * task["seconds"]),
        "sqmc": repeat(lambda: log_likelihood(task["returns"], True), task["seconds"]),
        "subset": repeat(plane_probability, task["seconds"]),
    }
    json.dump(results, sys.stdout)
