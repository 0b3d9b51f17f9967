"""Compiled expressions, on one worker through HTTP, in samples a CPU second. Compiling and the tally are counted.

python -m benchmarks.expressions c           four jobs against `expressions.c`; needs cc and glibc
python -m benchmarks.expressions released    other jobs against the first release; needs git
python -m benchmarks.expressions gradients   the cost of a gradient, and compile times; in this process
python -m benchmarks.expressions paths       `auto` against `sis` on the Heston job, in 1 / (error² × CPU seconds)
"""

import argparse
import json
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import Json, Service, print_table, released_service, warm_service
from workers.language import Program, Scope, log_likelihoods
from workers.language.derivatives import gradient


def integral(variable: str, integrand: str) -> Json:
    return {"kind": "integral", "method": "plain", "variables": {"x": variable}, "integrand": integrand}


def process(initial: Json, transition: Json, value: str, **fields: object) -> Json:
    return {"kind": "process", "method": "sis", "initial": initial, "transition": transition, "value": value, **fields}


AS_IN_C = {
    "peak": integral("interval(0, 1, size=8)", "exp(-3 * sum((x - 0.5)^2))"),
    "waves": integral("interval(0, 1, size=10)", "sum(sin(3 * x) * log(1 + x) * exp(-x))"),
    "asian": integral("normal(0, 1, size=64)", "max(100 * mean(exp(cumsum(0.0005 + 0.025 * x))) - 100, 0)"),
    "heston": process(
        {"s": 100, "v": 0.04},
        {
            "y": "normal(0, 1)",
            "z": "normal(0, 1)",
            "v": "prev(v) + 1.5 * (0.04 - w) * dt + 0.3 * sqrt(w * dt) * y",
            "s": "prev(s) * exp((0.03 - w / 2) * dt + sqrt(w * dt) * (-0.7 * y + sqrt(0.51) * z))",
        },
        "exp(-0.03) * max(s - 100, 0)",
        steps=252,
        define={"dt": "1 / 252", "w": "max(prev(v), 0)"},
    ),
}
OTHERS = {
    "powers": integral("interval(0, 1, size=6)", "prod(x^1.3 + tanh(x)) * cos(sum(x))"),
    "special": integral("normal(0, 1, size=5)", "sum(erf(x) * lgamma(2 + x^2)) + atan(sum(x))^2"),
    "one variable": integral("exponential(1)", "sin(x)^2 * log(2 + x) / cosh(x)"),
    "probit": integral("normal(0, 1, size=12)", "prod(cdf(x, normal(-2, 1.5)))"),
    "exit time": process({"x": 0}, {"x": "normal(0.95 * prev(x), 0.3)"}, "t", until="abs(x) > 2", steps=100_000),
    "pendulum": process(
        {"a": 1, "w": 0},
        {"w": "normal(0.99 * prev(w) - 0.05 * sin(prev(a)), 0.05)", "a": "prev(a) + 0.05 * w"},
        "cos(a)",
        steps=200,
    ),
    "queue": process(
        {"w": 0}, {"s": "exponential(1.2)", "a": "exponential(1)", "w": "max(prev(w) + s - a, 0)"}, "w", steps=100
    ),
    "gambler": process({"s": 5}, {"y": "choice([-1, 1])", "s": "prev(s) + y"}, "t", until="s <= 0 or s >= 20"),
}


def result(service: Service, job: Json, seconds: float, seed: int) -> Json:
    return service.measure({**job, "stop": {"seconds": seconds}, "seed": seed})


def speed(service: Service, job: Json, seconds: float, seed: int) -> float:
    found = result(service, job, seconds, seed)
    return found["samples"] / found["cpu_seconds"]


def compared(pairs: Iterator[tuple[str, list[tuple[float, float]]]]) -> Iterator[list[object]]:
    """Each pair is a name, and our figure with the other's for each run."""
    medians = []
    for name, runs in pairs:
        ratios = [ours / theirs for ours, theirs in runs]
        medians.append(statistics.median(ratios))
        yield [
            name,
            *map(statistics.median, zip(*runs, strict=True)),
            medians[-1],
            f"{min(ratios):.3g} to {max(ratios):.3g}",
        ]
    yield ["geometric mean", "", "", statistics.geometric_mean(medians), ""]


def against_c(seconds: float, runs: range) -> Iterator[tuple[str, list[tuple[float, float]]]]:
    with tempfile.TemporaryDirectory() as folder, warm_service(warm_with=[AS_IN_C["waves"]]) as service:
        program = Path(folder, "expressions")
        subprocess.run(
            ["cc", "-Ofast", "-march=native", Path(__file__).with_suffix(".c"), "-lm", "-o", program], check=True
        )

        def pair(name: str, seed: int) -> tuple[float, float]:
            ours = speed(service, AS_IN_C[name], seconds, seed)
            theirs = json.loads(subprocess.check_output([program, name, str(ours * seconds / 3)]))
            return ours, theirs["samples"] / theirs["cpu_seconds"]

        yield from ((name, [pair(name, seed) for seed in runs]) for name in AS_IN_C)


def against_release(seconds: float, runs: range) -> Iterator[tuple[str, list[tuple[float, float]]]]:
    with warm_service(warm_with=[OTHERS["powers"]]) as service, released_service() as released:
        for name, job in OTHERS.items():
            yield name, [(speed(service, job, seconds, seed), speed(released, job, seconds, seed)) for seed in runs]


def auto_against_sis(seconds: float, runs: range) -> Iterator[tuple[str, list[tuple[float, float]]]]:
    def efficiency(method: str, seed: int) -> float:
        found = result(service, {**AS_IN_C["heston"], "method": method}, seconds, seed)
        return 1 / (found["estimates"]["value"]["std_error"] ** 2 * found["cpu_seconds"])

    with warm_service(warm_with=[{**OTHERS["pendulum"], "method": "auto"}]) as service:
        yield "heston", [(efficiency("auto", seed), efficiency("sis", seed)) for seed in runs]


def gradients() -> Iterator[list[object]]:
    rng = np.random.default_rng(0)
    data = {"X": rng.normal(size=(1000, 10)), "g": rng.integers(80, size=1000), "y": rng.normal(size=1000)}
    data |= {"k": rng.integers(2, size=1000), "x": rng.normal(size=1000), "u": rng.normal(size=8), "I": np.eye(8)}
    shapes = {"b": (10,), "a": (80,), "s": ()}
    models = {
        "logistic regression": {"k": "bernoulli_logit(X @ b)"},
        "normal hierarchy": {"y": "normal(a[g] + b[0] * x, exp(s))"},
        "Poisson mixed model": {"k": "poisson(exp(a[g] / 9 + X @ b / 9))"},
        "robust curve": {"y": "student_t(4, b[0] * sin(b[1] * x) + b[2] * exp(-x^2), exp(s))"},
        "varying covariance": {"u": "mvnormal(b[:8], exp(s) * I + exp(b[9]))"},
    }
    values = {name: rng.normal(size=(*shape, 256)) for name, shape in shapes.items()}
    for name, observe in models.items():
        scope = Scope.of({key: column.tolist() for key, column in data.items()}).with_variables(shapes)
        (term,) = log_likelihoods(scope, observe, "")
        inputs = Program([term.node]).inputs
        timings = [
            timed(Program(outputs), values) for outputs in ([term.node], [term.node, *gradient(term.node, inputs)])
        ]
        (compiling, value), (compiling_both, both) = timings
        yield [name, 1e9 * value / 256, 1e9 * both / 256, both / value, 1e3 * compiling, 1e3 * compiling_both]


def timed(program: Program, values: Json) -> list[float]:
    """CPU seconds of the first call, which compiles, and of the quickest of the later ones."""
    times = []
    for _ in range(30):
        started = time.thread_time()
        program(values)
        times.append(time.thread_time() - started)
    return [times[0], min(times)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    contests = {"c": against_c, "released": against_release, "paths": auto_against_sis}
    parser.add_argument("part", choices=[*contests, "gradients"])
    parser.add_argument("--seconds", type=float, default=3.0)
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    if options.part == "gradients":
        print_table(
            ["Model", "Value, ns", "With gradient, ns", "Ratio", "Compiling, ms", "With gradient, ms"], gradients()
        )
    else:
        pairs = contests[options.part](options.seconds, range(options.runs))
        print_table(["Job", "Reweigh", "The other", "Median ratio", "Range"], compared(pairs))


if __name__ == "__main__":
    main()
