"""Dynamic weighting beside SMC, on one worker: python -m benchmarks.dynamic

Efficiency is 1 / (error² × CPU seconds) of the primary estimate, pilots counted.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Json, Service, print_table, warm_service

SECONDS = 4


def density(kind: str, variables: Json, log_density: str) -> Json:
    return {"kind": kind, "model": {"type": "density", "variables": variables, "log_density": log_density}}


def blotchy_map(side: int) -> Json:
    noise = np.random.default_rng(0).normal(size=(side, side))
    observed = (noise + np.roll(noise, 1, 0) + np.roll(noise, 1, 1) > 0.4).astype(int).tolist()
    variables = {"alpha": "uniform(-1, 1)", "beta": "uniform(0, 1)"}
    return {"kind": "posterior", "model": {"type": "autologistic", "observed": observed, "variables": variables}}


TWO_MODES = "logaddexp(log(0.3) + logpdf(x, normal(-3, 0.5)), log(0.7) + logpdf(x, normal(3, 0.5)))"
NARROW = "sum(logpdf(x, normal(1, 0.2)))"
ISING = {"kind": "partition_function", "model": {"type": "ising", "shape": [12, 12], "beta": 0.44}}
POSTERIOR_METHODS: list[object] = ["smc", "dwis", {"name": "dwis", "proposal": "random_walk"}, "sdwis", "auto"]
ONE_STEP = {"name": "mcdwis", "ratio": "one_step"}
# The first method of each is the yardstick.
PROBLEMS: list[tuple[str, Json, list[object]]] = [
    ("Mean of two modes", density("posterior", {"x": "uniform(-10, 10)"}, TWO_MODES), POSTERIOR_METHODS),
    ("Mean of a 10-d normal", density("posterior", {"x": "normal(0, 3, size=10)"}, NARROW), POSTERIOR_METHODS),
    ("log Z of a 4-d normal", density("partition_function", {"x": "normal(0, 3, size=4)"}, NARROW), ["smc", "sdwis"]),
    ("log Z of Ising 12 × 12", ISING, ["smc", "sdwis"]),
    ("alpha of a 10 × 10 map", blotchy_map(10), ["mcdwis", ONE_STEP]),
    ("alpha of a 50 × 50 map", blotchy_map(50), ["mcdwis"]),
]


def rows(service: Service) -> Iterator[list[object]]:
    for title, job, methods in PROBLEMS:
        yardstick = 0.0
        for method in methods:
            result = service.measure({**job, "method": method, "stop": {"seconds": SECONDS}, "seed": 1})
            error = result["estimates"][result["primary"]]["std_error"] or float("nan")
            efficiency = 1 / (error**2 * result["cpu_seconds"])
            yardstick = yardstick or efficiency
            name = ", ".join(method.values()) if isinstance(method, dict) else method
            yield [title, name, error, efficiency, efficiency / yardstick, result["diagnostics"]["reliable"]]


def main() -> None:
    with warm_service(warm_with=[ISING, blotchy_map(4)]) as service:
        print_table(["Estimate", "Method", "Error", "Efficiency", "Relative", "Reliable"], rows(service))


if __name__ == "__main__":
    main()
