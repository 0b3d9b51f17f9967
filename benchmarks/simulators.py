"""Users' own functions: the evaluations that an answer takes, beside OpenTURNS and nautilus, and a second worker.

Every side sees the model only as a vectorised function. The cost of an answer is error² × evaluations, pilots
included, where the error is the root mean square over the seeds of the true error: relative for a probability, and
absolute for log Z. Lower is better. No figure but the last table's depends on the machine.
"""

import argparse
import math
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares
from scipy.special import logsumexp, ndtr, ndtri
from scipy.stats import chi2, multivariate_t, norm, qmc
from threadpoolctl import threadpool_limits

from benchmarks.harness import Service, print_table
from benchmarks.simulated import TIMES, four_branch, peak, plane
from service.functions.catalogue import load_functions
from service.settings import Settings
from workers.core.fold import Fold
from workers.kinds import parse_job
from workers.limits import Limits

MODELS = "benchmarks.simulated"
BUDGET = 20_000
NOISE = 0.1
LOWS, HIGHS = np.array([0.0, 0, 0.1, -2, -0.5]), np.array([5.0, 10, 3, 2, 0.5])
TRUE_PARAMETERS = np.array([2.0, 4, 0.8, 0.5, 0.1])
OBSERVED = peak(TRUE_PARAMETERS[None])[0] + NOISE * np.random.default_rng(1).standard_normal(len(TIMES))
EVENTS = {"plane-10": (plane, 10, float(ndtr(-5))), "four-branch": (four_branch, 2, 0.002222795)}
FIT = {
    "kind": "partition_function",
    "model": {
        "type": "density",
        "variables": {"p": "uniform(lows, highs)"},
        "observe": {"y": f"normal(peak(p), {NOISE})"},
    },
    "data": {"lows": LOWS.tolist(), "highs": HIGHS.tolist(), "y": OBSERVED.tolist()},
}


def log_likelihood(p):
    return norm.logpdf(OBSERVED, peak(p), NOISE).sum(axis=1)


def exact_log_z():
    """By quasi-random importance sampling around the least-squares fit. Good to about 0.0005."""
    fit = least_squares(lambda p: (peak(p[None])[0] - OBSERVED) / NOISE, TRUE_PARAMETERS)
    covariance = 1.3 * np.linalg.inv(fit.jac.T @ fit.jac)
    unit = qmc.Sobol(6, seed=0).random_base2(17)
    radii = np.sqrt(8 / chi2.ppf(unit[:, :1], 8))
    points = fit.x + radii * ndtri(unit[:, 1:]) @ np.linalg.cholesky(covariance).T
    logs = log_likelihood(points) - multivariate_t.logpdf(points, fit.x, covariance, df=8)
    inside = ((points > LOWS) & (points < HIGHS)).all(axis=1)
    return float(logsumexp(logs[inside]) - math.log(len(points)) - np.log(HIGHS - LOWS).sum())


def problems():
    """Each job's name, spec, estimate and exact value, and the scale of its errors."""
    for name, (function, dimension, exact) in EVENTS.items():
        variables = {"x": f"normal(0, 1, size={dimension})"}
        job = {"kind": "rare_event", "variables": variables, "event": f"{function.__name__}(x) < 0"}
        yield name, job, "probability", exact, exact
    yield "five-parameter fit", FIT, "log_z", exact_log_z(), 1.0


def ours(job, stop, seeds):
    """The results, from this process. A service gives the same bits."""
    spec = parse_job({**job, "stop": stop})
    problem = spec.problem(Limits().offering(load_functions(Settings(functions=[MODELS]))))
    for seed in seeds:
        fold = Fold(problem, spec.stop)
        while not (reason := fold.stop_reason()):
            chunk = fold.plan()
            fold.add(chunk, chunk.run(problem, seed))
        yield fold.result(0, 0.0, 0.0, reason)


def by_openturns(function, dimension, exact, seed, subset):
    """The estimate and the evaluations, by subset sampling or by importance sampling at the design point."""
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    counts = []

    def counted(points):
        counts.append(len(points))
        return function(np.asarray(points))[:, None]

    model = ot.PythonFunction(dimension, 1, func_sample=counted)
    event = ot.ThresholdEvent(ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(dimension))), ot.Less(), 0.0)
    if subset:
        algorithm = ot.SubsetSampling(event)
        # It keeps a tenth of its points at each level, and is given about as many in all as the others.
        points = BUDGET // math.ceil(-math.log10(exact))
        points -= points % 100
    else:
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint(ot.Normal(dimension).getRealization())
        form = ot.FORM(solver, event)
        form.run()
        algorithm, points = ot.PostAnalyticalImportanceSampling(form.getResult()), BUDGET - sum(counts)
        algorithm.setMaximumCoefficientOfVariation(0.0)
    algorithm.setBlockSize(100)
    algorithm.setMaximumOuterSampling(points // 100)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), sum(counts)


def by_nautilus(seed):
    """log Z, its own error and the evaluations. The live points are few, which suits so small a budget."""
    import nautilus

    def prior(unit):
        return LOWS + unit * (HIGHS - LOWS)

    sampler = nautilus.Sampler(prior, log_likelihood, n_dim=5, n_live=300, n_networks=1, vectorized=True, seed=seed)
    sampler.run(discard_exploration=True, n_eff=math.inf, n_like_max=BUDGET)
    return sampler.log_z, sampler.n_eff**-0.5, sampler.n_like


def cost_of(runs, exact, scale):
    """The mean evaluations, the error and the cost."""
    values, evaluations = np.array(runs).T
    error = math.sqrt(np.mean(((values - exact) / scale) ** 2))
    return round(evaluations.mean()), error, float(error**2 * evaluations.mean())


def coverage(seeds):
    for name, job, estimate, exact, _ in problems():
        results = list(ours(job, {"rel_error": 0.05, "evaluations": BUDGET}, seeds))
        met = sum(result.stop_reason == "rel_error" for result in results)
        intervals = [result.estimates[estimate].interval or (0, 0) for result in results]
        evaluations = [result.evaluations for result in results]
        covered = sum(low <= exact <= high for low, high in intervals)
        yield name, f"{met} of {len(results)}", covered, round(np.median(evaluations)), max(evaluations)


def comparison(seeds, nautilus_seeds):
    for name, job, estimate, exact, scale in problems():
        results = list(ours(job, {"evaluations": BUDGET}, seeds))
        own = cost_of([(result.estimates[estimate].value, result.evaluations) for result in results], exact, scale)
        yield name, "Reweigh", *own, 1
        if name in EVENTS:
            for rival, subset in (("OpenTURNS, subset sampling", True), ("OpenTURNS, at the design point", False)):
                theirs = cost_of([by_openturns(*EVENTS[name], seed, subset) for seed in seeds], exact, scale)
                yield name, rival, *theirs, theirs[-1] / own[-1]
        else:
            # So few runs say little about its true error, so its own figure is used.
            _, error, evaluations = np.mean([by_nautilus(seed) for seed in nautilus_seeds], axis=0).tolist()
            cost = error**2 * evaluations
            yield name, "nautilus, by its reported error", round(evaluations), error, cost, cost / own[-1]


def scaling(evaluations):
    job = {"kind": "rare_event", "variables": {"x": "normal(0, 1, size=2)"}, "event": "sleeper(x) < 0", "seed": 1}
    times = []
    for workers in (1, 2):
        with (
            tempfile.TemporaryDirectory() as folder,
            Service(Path(folder), workers=workers, functions=MODELS) as service,
        ):
            service.wait_until_ready()
            service.run({**job, "stop": {"evaluations": 100, "seconds": 600}})  # Each worker loads the function.
            started = time.monotonic()
            result = service.run({**job, "stop": {"evaluations": evaluations, "seconds": 600}})["result"]
            times.append(time.monotonic() - started)
        yield workers, result["evaluations"], times[-1], times[0] / times[-1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="Any of coverage, comparison and scaling; by default the last two.")
    parser.add_argument("--seeds", type=int, help="By default 100 for coverage, and 20 for the comparison.")
    options = parser.parse_args()
    parts = options.parts or ["comparison", "scaling"]
    threadpool_limits(1)
    if "coverage" in parts:
        headings = ["Problem", "Met the target", "Intervals that cover", "Median evaluations", "Most"]
        print_table(headings, coverage(range(1, 1 + (options.seeds or 100))))
    if "comparison" in parts:
        seeds = range(1, 1 + (options.seeds or 20))
        headings = ["Problem", "By", "Evaluations", "Error", "Error² × evaluations", "Against Reweigh"]
        print_table(headings, comparison(seeds, seeds[: 1 + len(seeds) // 20]))
    if "scaling" in parts:
        print_table(["Workers", "Evaluations of 50 ms", "Seconds", "Speed-up"], scaling(400))


if __name__ == "__main__":
    main()
