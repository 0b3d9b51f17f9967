"""`integral` by `auto`, on one worker through HTTP, beside the vegas package.

Efficiency is 1 / (error² × CPU seconds), training included. The ratio uses reported errors; the z columns are
the root mean square of true error / reported error, which should be near 1.

    python -m benchmarks.integrals [--others] [--seeds 3] [--seconds 2]
"""

import argparse
import math
import statistics
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import vegas
from scipy.special import ndtri

from benchmarks.harness import Service, print_table, warm_service
from benchmarks.integrands import MAIN, OTHERS, Case

TRAINING_EVALUATIONS = 100_000


class Outcome(NamedTuple):
    value: float
    error: float
    cpu_seconds: float


def by_vegas(case: Case, seconds: float, seed: int) -> Outcome:
    """Ten iterations to train, then iterations of the same size with adaptation off, as its manual advises."""
    started = time.process_time()
    integrand = vegas.lbatchintegrand((lambda u: case.function(ndtri(u))) if case.normal else case.function)
    integrator = vegas.Integrator([[0, 1]] * case.dimension, ran_array_generator=np.random.default_rng(seed).random)
    evaluations = int(TRAINING_EVALUATIONS * seconds / 2 * min(1, 8 / case.dimension))
    integrator(integrand, nitn=10, neval=evaluations)
    training = time.process_time() - started
    iterations = max(5, round(10 * (seconds - training) / training))
    result = integrator(integrand, nitn=iterations, neval=evaluations, adapt=False)
    return Outcome(result.mean, result.sdev, time.process_time() - started)


def by_reweigh(service: Service, case: Case, seconds: float, seed: int) -> Outcome:
    result = service.run({**case.job, "stop": {"seconds": seconds}, "seed": seed})["result"]
    if not result["diagnostics"]["reliable"]:
        print(f"{case.name}, seed {seed}: {result['diagnostics']['warnings']}")
    estimate = result["estimates"]["integral"]
    return Outcome(estimate["value"], estimate["std_error"], result["cpu_seconds"])


def summary(case: Case, outcomes: list[Outcome]) -> tuple[float, float, float, float]:
    """Relative error, CPU seconds, z, and efficiency."""
    values, errors, seconds = np.array(outcomes).T
    error = math.sqrt(np.mean(errors**2)) / abs(case.exact)
    z = math.sqrt(np.mean(((values - case.exact) / errors) ** 2))
    return error, float(seconds.mean()), z, 1 / (error**2 * seconds.mean())


def rows(service: Service, cases: list[Case], seconds: float, seeds: range) -> Iterator[list[object]]:
    ratios = []
    for case in cases:
        ours = summary(case, [by_reweigh(service, case, seconds, seed) for seed in seeds])
        theirs = summary(case, [by_vegas(case, seconds, seed) for seed in seeds])
        ratios.append(float(ours[-1] / theirs[-1]))
        yield [case.name, *ours[:-1], *theirs[:-1], ratios[-1]]
    yield ["geometric mean", *[""] * 6, statistics.geometric_mean(ratios)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--others", action="store_true", help="Genz's families, Keister's integral and options")
    parser.add_argument("--seeds", type=int, help="runs of each case: 4, or 2 with --others")
    parser.add_argument("--seconds", type=float, default=2.0)
    options = parser.parse_args()
    cases, seeds = OTHERS if options.others else MAIN, range(options.seeds or (2 if options.others else 4))
    headings = ["case", "rel. error", "CPU s", "z", "vegas rel. error", "vegas CPU s", "vegas z", "efficiency ratio"]
    with warm_service(workers=1, warm_with=[MAIN[0].job]) as service:
        print_table(headings, rows(service, cases, options.seconds, seeds))


if __name__ == "__main__":
    main()
