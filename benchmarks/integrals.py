"""`integral` by `auto`, on one worker through HTTP, beside the vegas package and SciPy's scrambled Sobol points.

Efficiency is 1 / (error² × CPU seconds), training included. Each ratio is the median and range over the seeds, by
reported errors. z is the root mean square of our true error / reported error, which should be near 1.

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
from scipy.stats import qmc

from benchmarks.harness import Service, median_and_range, print_table, warm_service
from benchmarks.integrands import MAIN, OTHERS, Case

TRAINING_EVALUATIONS = 100_000
SCRAMBLES = 16


class Outcome(NamedTuple):
    value: float
    error: float
    cpu_seconds: float

    @property
    def efficiency(self) -> float:
        return 1 / (self.error**2 * self.cpu_seconds)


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


def by_sobol(case: Case, seconds: float, seed: int) -> Outcome:
    """Independent scrambles, whose lengths double while time remains. Blocks are small enough to stay in the cache."""
    started, rng, block = time.process_time(), np.random.default_rng(seed), 4096
    engines, sums, count = [qmc.Sobol(case.dimension, rng=rng) for _ in range(SCRAMBLES)], np.zeros(SCRAMBLES), 0
    while time.process_time() - started < seconds / math.sqrt(2):
        for scramble, engine in enumerate(engines):
            for _ in range(max(count // block, 1)):
                unit = engine.random(block) + 2.0**-31  # The middle of its cell, since points have 30 bits.
                sums[scramble] += case.function(ndtri(unit) if case.normal else unit).sum()
        count = max(2 * count, block)
    means = sums / count
    return Outcome(means.mean(), means.std(ddof=1) / math.sqrt(SCRAMBLES), time.process_time() - started)


def by_reweigh(service: Service, case: Case, seconds: float, seed: int) -> Outcome:
    result = service.measure({**case.job, "stop": {"seconds": seconds}, "seed": seed})
    if not result["diagnostics"]["reliable"]:
        print(f"{case.name}, seed {seed}: {result['diagnostics']['warnings']}")
    estimate = result["estimates"]["integral"]
    return Outcome(estimate["value"], estimate["std_error"], result["cpu_seconds"])


def rows(service: Service, cases: list[Case], seconds: float, seeds: range) -> Iterator[list[object]]:
    medians = []
    for case in cases:
        ours = [by_reweigh(service, case, seconds, seed) for seed in seeds]
        ratios = [
            [own.efficiency / rival(case, seconds, seed).efficiency for seed, own in zip(seeds, ours, strict=True)]
            for rival in (by_vegas, by_sobol)
        ]
        medians.append([statistics.median(each) for each in ratios])
        values, errors, _ = np.array(ours).T
        z = math.sqrt(np.mean(((values - case.exact) / errors) ** 2))
        yield [case.name, float(np.median(errors) / abs(case.exact)), z, *map(median_and_range, ratios)]
    yield ["geometric mean", "", "", *map(statistics.geometric_mean, zip(*medians, strict=True))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--others", action="store_true", help="Genz's families, Keister's integral and options")
    parser.add_argument("--seeds", type=int, help="runs of each case: 4, or 2 with --others")
    parser.add_argument("--seconds", type=float, default=2.0)
    options = parser.parse_args()
    cases, seeds = OTHERS if options.others else MAIN, range(options.seeds or (2 if options.others else 4))
    headings = ["Integrand", "Relative error", "z", "Against vegas", "Against Sobol points"]
    with warm_service(workers=1, warm_with=[MAIN[0].job]) as service:
        print_table(headings, rows(service, cases, options.seconds, seeds))


if __name__ == "__main__":
    main()
