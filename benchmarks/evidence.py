"""Bayesian evidence: one worker through HTTP beside dynesty with its defaults, then the cost of more data.

Efficiency is 1 / (error of log Z² × CPU seconds), pilots included.
"""

import math
import statistics
import time

import dynesty
import numpy as np
from scipy import stats
from scipy.special import ndtri

from benchmarks.harness import print_table, warm_service

SECONDS = 2


def evidence_job(variables, stop=None, data=None, **model):
    model = {"type": "density", "variables": variables, **model}
    return {"kind": "partition_function", "model": model, "data": data, "stop": stop or {"seconds": SECONDS}, "seed": 1}


def eggbox():
    job = evidence_job({"x": "uniform(0, 10*pi, size=2)"}, log_density="(2 + prod(cos(x / 2)))^5")
    return job, (lambda x: (2 + math.cos(x[0] / 2) * math.cos(x[1] / 2)) ** 5, lambda u: 10 * math.pi * u, 2), 235.85594


def shells():
    shell = "logpdf(sqrt((x[0] {} 3.5)^2 + sum(x[1:]^2)), normal(2, 0.1))"
    job = evidence_job(
        {"x": "uniform(-6, 6, size=10)"}, log_density=f"logaddexp({shell.format('-')}, {shell.format('+')})"
    )

    def log_likelihood(x):
        rest = x[1:] @ x[1:]
        left, right = (-50 * (math.sqrt((x[0] + shift) ** 2 + rest) - 2) ** 2 for shift in (3.5, -3.5))
        return np.logaddexp(left, right) - math.log(0.1 * math.sqrt(2 * math.pi))

    return job, (log_likelihood, lambda u: 12 * u - 6, 10), -14.590491


def simulated(rows):
    rng = np.random.default_rng(1)
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, 4))])
    return design, design @ [0.5, 1.0, -0.7, 0.0, 0.3], rng


def regression():
    design, mean, rng = simulated(100)
    y = rng.normal(mean)
    data = {"design": design.tolist(), "y": y.tolist()}
    job = evidence_job({"w": "normal(0, 5, size=5)"}, data=data, observe={"y": "normal(design @ w, 1)"})

    def log_likelihood(w):
        residuals = y - design @ w
        return -(residuals @ residuals + len(y) * math.log(2 * math.pi)) / 2

    exact = stats.multivariate_normal(cov=25 * design @ design.T + np.eye(len(y))).logpdf(y)
    return job, (log_likelihood, lambda u: 5 * ndtri(u), 5), exact


def logistic_job(rows):
    design, mean, rng = simulated(rows)
    data = {"design": design.tolist(), "y": (rng.logistic(mean) > 0).astype(int).tolist()}
    observe = {"y": "bernoulli_logit(design @ w)"}
    return evidence_job({"w": "normal(0, 5, size=5)"}, {"rel_error": 0.005}, data, observe=observe)


def compare(service, ratios):
    for problem in (eggbox, shells, regression):
        job, arguments, exact = problem()
        result = service.run(job)["result"]
        ours = result["estimates"]["log_z"]
        started = time.process_time()
        sampler = dynesty.NestedSampler(*arguments, rstate=np.random.default_rng(1))
        sampler.run_nested(print_progress=False)
        seconds, value, error = time.process_time() - started, sampler.results.logz[-1], sampler.results.logzerr[-1]
        ratios.append(error**2 * seconds / (ours["std_error"] ** 2 * result["cpu_seconds"]))
        own = f"{ours['value'] - exact:+.4f} ± {ours['std_error']:.4f}"
        yield problem.__name__, own, result["cpu_seconds"], f"{value - exact:+.2f} ± {error:.2f}", seconds, ratios[-1]


def scale(service):
    for rows in (500, 5000):
        result = service.run(logistic_job(rows))["result"]
        memory = service.workers()[0].memory_info().rss / 2**20
        yield rows, result["estimates"]["log_z"]["std_error"], result["cpu_seconds"], round(memory)


def main():
    with warm_service(warm_with=[eggbox()[0]]) as service:
        ratios = []
        headings = ["Problem", "Reweigh − exact", "CPU s", "dynesty − exact", "CPU s", "Efficiency ratio"]
        print_table(headings, compare(service, ratios))
        print(f"\nGeometric mean: {statistics.geometric_mean(ratios):,.0f}\n")
        print_table(["Logistic observations", "Error of log Z", "CPU s", "Worker MiB"], scale(service))


if __name__ == "__main__":
    main()
