"""nutpie's side of `benchmarks.posteriors`. It runs in its own environment, as a script.

Reads {"data": {model: columns}, "seconds": s}; writes a line of JSON for each model. Effects with little data are
written non-centred, and the others centred. A short run of the diagonal and of the low-rank mass matrix picks the
better, which then runs for the given time. Only that run's CPU time counts.
"""

import json
import sys
import time
from contextlib import suppress

import arviz
import numpy as np
import nutpie
import pymc as pm

CHAINS, TRIAL_DRAWS = 4, 500


def effect(name, mean, sd, size, centred):
    size = int(size)
    if centred:
        return pm.Normal(name, mean, sd, shape=size)
    return pm.Deterministic(name, mean + sd * pm.Normal(f"{name}_raw", shape=size))


def schools(y, errors, centred=False):
    theta = effect("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), len(y), centred)
    pm.Normal("y", theta, errors, observed=y)


def radon(y, county, uranium, floor_level, centred=False):
    beta = pm.Normal("beta", 0, 10, shape=2)
    alpha = effect("alpha", pm.Normal("mu", 0, 10), pm.HalfNormal("tau", 1), county.max() + 1, centred)
    pm.Normal("y", alpha[county] + beta[0] * uranium + beta[1] * floor_level, pm.HalfNormal("sigma", 1), observed=y)


def counts(y, site, centred=True):
    alpha = effect("alpha", pm.Normal("mu", 0, 10), pm.Uniform("tau", 0, 5), site.max() + 1, centred)
    pm.Poisson("y", pm.math.exp(alpha)[site], observed=y)


def items(y, person, item, centred=False):
    theta = effect("theta", 0, pm.HalfCauchy("sigma_theta", 2), person.max() + 1, centred)
    a = pm.Deterministic("a", pm.math.exp(effect("log_a_raw", 0, pm.HalfCauchy("sigma_a", 2), item.max() + 1, centred)))
    b = effect("b", pm.Normal("mu_b", 0, 5), pm.HalfCauchy("sigma_b", 2), item.max() + 1, True)
    pm.Bernoulli("y", logit_p=a[item] * (theta[person] - b[item]), observed=y)


def run(compiled, adaptation, draws, timeout=None):
    started = time.process_time()
    options = {"low_rank_modified_mass_matrix": adaptation == "low_rank", "progress_bar": False, "save_warmup": False}
    sampler = nutpie.sample(compiled, draws=draws, chains=CHAINS, cores=1, seed=1, blocking=False, **options)
    try:
        trace = sampler.wait(timeout=timeout)
    except TimeoutError:
        sampler.cancel()
        raise
    seconds = time.process_time() - started
    kept = trace.posterior[[name for name in trace.posterior if not name.endswith(("_raw", "__"))]]
    sizes = arviz.ess(kept, method="mean")
    ess = min(float(sizes[name].min()) for name in sizes)
    divergences = int(trace.sample_stats["diverging"].sum())
    return {"adaptation": adaptation, "draws": draws, "seconds": seconds, "ess": ess, "divergences": divergences}


def measure(compiled, seconds):
    """Tuning is a fixed cost, so a second trial that is all tuning tells what a long run of each would give."""

    def forecast(adaptation, timeout):
        short = run(compiled, adaptation, 10, timeout)
        trial = run(compiled, adaptation, TRIAL_DRAWS)
        each = max(trial["seconds"] - short["seconds"], 0.1 * trial["seconds"]) / TRIAL_DRAWS
        draws = max(TRIAL_DRAWS, int((seconds - short["seconds"]) / each))
        return trial["ess"] * draws / TRIAL_DRAWS / (short["seconds"] + each * draws), draws, trial

    forecasts = [forecast("diag", None)]
    with suppress(TimeoutError):  # A setting that is still tuning when the other has finished cannot win.
        forecasts.append(forecast("low_rank", max(seconds, forecasts[0][2]["seconds"])))
    _, draws, trial = max(forecasts, key=lambda each: each[0])
    return trial if draws == TRIAL_DRAWS else run(compiled, trial["adaptation"], draws)


if __name__ == "__main__":
    task = json.load(sys.stdin)
    for build in (schools, radon, counts, items):
        if columns := task["data"].get(build.__name__):
            with pm.Model() as model:
                build(**{name: np.array(column) for name, column in columns.items()})
            result = measure(nutpie.compile_pymc_model(model), task["seconds"])
            print(json.dumps({"model": build.__name__, **result}), flush=True)
