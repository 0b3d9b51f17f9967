"""The study's fixed problems. The tests gate on them, so methods have been mended until they passed."""

from dataclasses import dataclass
from math import comb, e, exp, lgamma, log, pi, sqrt

import numpy as np
from scipy import special, stats

from benchmarks.calibration import exact
from benchmarks.kaufman import torus_log_z

LINE = "interval(-inf, inf)"


@dataclass(frozen=True)
class Case:
    name: str
    job: dict
    answers: dict

    @property
    def method(self):
        method = self.job["method"]
        return method if isinstance(method, str) else " ".join(f"{value}" for value in method.values())


def cases(name, job, answers, targets, rule="rel_error"):
    """One case for each method, with its error target."""
    targets = targets.items() if isinstance(targets, dict) else targets
    return [Case(name, {**job, "method": method, "stop": {rule: target}}, answers) for method, target in targets]


def walks():
    """Counts and summed squared extensions are from the exact series of Jensen, and of Schram and others."""
    for lattice, steps, count, squares, targets in [
        ("cubic", 8, 387966, 4983456, {"naive": 0.003}),
        ("triangular", 11, 17668938, 484703142, {"non_reversing": 0.003}),
        ("square", 37, 15968852281708724, 2846441273506437812, {"rosenbluth": 0.003}),
        ("square", 15, 6416596, 302977204, [({"name": "rosenbluth", "backend": "numpy"}, 0.004)]),
        ("cubic", 29, 57466913094951837030, 3476154136334368955958, {"perm": 0.003}),
        ("triangular", 27, 182885110185537558, 18796495677109687338, {"smc": 0.004}),
        ("square", 59, 34642792634590824499672196, 12329660644616706455067704196, {"pivot": 0.004}),
        ("square", 64, 4549252727304405545665901684, 1827318846312877270257599363840, {"auto": 0.002}),
    ]:
        job = {"kind": "saw", "lattice": lattice, "steps": steps}
        answers = {"mean_squared_extension": squares / count, "log_z": log(count)}
        yield from cases(f"{lattice} walk, {steps} steps", job, answers, targets)
    # These two are from enumerations.
    job = {"kind": "saw", "steps": 18, "beta": 3, "measure": ["heat_capacity"]}
    answers = {"mean_squared_extension": 9.814204650201, "log_z": 42.3588573940918, "heat_capacity": 4.13576666926822}
    yield from cases("globule, 18 steps", job, answers, {"flat_histogram": 0.02})
    job = {"kind": "saw", "steps": 18, "wall": 0.6, "measure": ["mean_wall_visits"]}
    answers = {"mean_squared_extension": 82.5470475415, "log_z": 18.985879925767, "mean_wall_visits": 4.890577889}
    yield from cases("adsorbed walk, 18 steps", job, answers, {"perm": 0.004})


def integrals():
    job = {
        "kind": "integral",
        "variables": {"x": "gamma(3, 2)"},
        "integrand": {"a": "x^2", "b": "x > 4", "c": "log(x)"},
    }
    answers = {"a": 3.0, "b": stats.gamma.sf(8, 3), "c": special.digamma(3) - log(2)}
    yield from cases("gamma moments", job, answers, {"plain": 0.005, "adaptive": 0.002})
    yield from cases("gamma moments", {**job, "proposal": {"x": "exponential(0.5)"}}, answers, {"importance": 0.005})
    job = {
        "kind": "integral",
        "variables": {"x": LINE},
        "log_density": "-x^4",
        "integrand": {"square": "x^2", "tail": "x > 1"},
        "proposal": {"x": "student_t(5, 0, 1)"},
    }
    answers = {
        "square": special.gamma(0.75) / special.gamma(0.25),
        "tail": special.gammaincc(0.25, 1) / 2,
        "log_z": log(2 * special.gamma(1.25)),
    }
    yield from cases("quartic well", job, answers, {"importance": 0.005, "adaptive": 0.001})
    job = {
        "kind": "integral",
        "variables": {"x": "interval(0, 1, size=5)"},
        "integrand": "prod(1 / (0.01 + (x - 0.3)^2))",
    }
    answers = {"integral": (10 * (np.arctan(7) + np.arctan(3))) ** 5}
    yield from cases("product peak", job, answers, {"auto": 1e-3})
    job = {"kind": "integral", "variables": {"x": "interval(0, 1, size=4)"}, "integrand": "sum(x) < 1"}
    yield from cases("simplex", job, {"integral": 1 / 24}, {"auto": 0.002})
    job = {"kind": "integral", "variables": {"x": "interval(0, inf)"}, "integrand": "exp(-x) * cos(x) / sqrt(x)"}
    yield from cases("singular and signed", job, {"integral": (sqrt(pi) / (1 - 1j) ** 0.5).real}, {"auto": 1e-3})


def spins():
    rng = np.random.default_rng(11)
    edges = [[int(i), int(j), round(rng.normal(), 2)] for i, j in exact.grid_edges(4, 4)]
    model = {"type": "ising", "sites": 16, "edges": edges, "beta": 0.9, "field": 0.2}
    targets = {"sis": 0.005, "ais": 0.005, "smc": 0.005, "sdwis": 0.02, "auto": 0.005, "flat_histogram": 0.02}
    yield from cases("random-bond Ising", evidence(model), exact.ising(16, edges, 0.9, 0.2), targets)
    model = {"type": "potts", "shape": [3, 3], "colors": 4, "beta": 1.3, "boundary": "free"}
    targets = {"sis": 0.005, "ais": 0.005, "smc": 0.005, "flat_histogram": 0.02}
    yield from cases("Potts", evidence(model), exact.potts(3, 3, 4, 1.3), targets)
    model = {"type": "ising", "shape": [10, 10], "beta": 0.44}
    yield from cases("critical torus", evidence(model), {"log_z": torus_log_z(10, 10, 0.44)}, {"smc": 0.02})


def evidence(model, **fields):
    return {"kind": "partition_function", "model": model, **fields}


def densities():
    y = np.array([2.1, 0.4, 3.3, 1.7, 2.6, 1.1])
    n, shape = len(y), 2 + len(y) / 2
    centre, rate = y.sum() / (n + 1), 2 + (y @ y - y.sum() ** 2 / (n + 1)) / 2
    log_z = lgamma(shape) + 2 * log(2) - shape * log(rate) - log(n + 1) / 2 - n / 2 * log(2 * pi)
    model = {
        "type": "density",
        "variables": {"precision": "gamma(2, 2)", "mean": "normal(0, 1 / sqrt(precision))"},
        "observe": {"y": "normal(mean, 1 / sqrt(precision))"},
    }
    job = evidence({**model, "expectations": {"centre": "mean"}}, data={"y": y.tolist()})
    targets = {"importance": 0.01, "ais": 0.01, "smc": 0.02, "sdwis": 0.03, "auto": 0.003}
    yield from cases("normal-gamma", job, {"log_z": log_z, "centre": centre}, targets)
    job = {"kind": "posterior", "model": model, "data": {"y": y.tolist()}}
    targets = {"hmc": 0.003, "smc": 0.005, "dwis": 0.005, "sdwis": 0.01, "auto": 0.002}
    yield from cases("normal-gamma", job, {"mean": centre, "precision": shape / rate}, targets, "abs_error")
    y = np.sin(np.arange(48.0)) + 1
    model = {
        "type": "density",
        "variables": {"mean": "normal(0, 2)", "effect": "normal(mean, 0.5, size=48)"},
        "observe": {"y": "normal(effect, 1)"},
    }
    log_z = stats.multivariate_normal(cov=4 + 1.25 * np.eye(48)).logpdf(y)
    yield from cases("48 groups", evidence(model, data={"y": y.tolist()}), {"log_z": log_z}, {"auto": 0.01})
    # The effects integrate out, which leaves a grid over their scale.
    y, taus = 1.4 * np.sin(np.arange(48.0)), np.arange(0.001, 8, 0.002)
    logs = stats.norm(0, np.hypot(taus, 1)[:, None]).logpdf(y).sum(axis=1) + stats.halfnorm.logpdf(taus)
    weights = np.exp(logs)
    model = model | {"variables": {"tau": "half_normal(1)", "effect": "normal(0, tau, size=48)"}}
    job = evidence(model, data={"y": y.tolist()})
    yield from cases("48 groups in a funnel", job, {"log_z": log(0.002 * weights.sum())}, {"auto": 0.01})
    answers = {"tau": np.average(taus, weights=weights)}
    answers["effect[1]"] = y[1] * np.average(taus**2 / (1 + taus**2), weights=weights)
    yield from cases("48 groups in a funnel", job | {"kind": "posterior"}, answers, {"hmc": 0.005}, "abs_error")
    model = {
        "type": "density",
        "variables": {"x": "interval(-inf, inf, size=2)"},
        "log_density": "-(sqrt(sum(x^2)) - 3)^2 / 0.08",
        "expectations": {"square": "sum(x^2)"},
    }
    yield from cases("ring", evidence(model), {"log_z": log(6 * pi * sqrt(0.08 * pi)), "square": 9.12}, {"auto": 0.005})
    observed = [[1, 1, -1, -1], [1, 1, 1, -1], [1, -1, -1, -1], [1, 1, -1, 1]]
    priors = {"alpha": "uniform(-0.5, 0.5)", "beta": "uniform(0, 0.6)"}
    model = {"type": "autologistic", "observed": observed, "boundary": "free", "variables": priors}
    answers = exact.autologistic(observed, (-0.5, 0.5), (0, 0.6))
    yield from cases("autologistic", {"kind": "posterior", "model": model}, answers, {"mcdwis": 0.005}, "abs_error")


def rare_events():
    job = {"kind": "rare_event", "variables": {"x": "exponential(1, size=4)"}, "event": "sum(x) > 9"}
    yield from cases("sum of exponentials", job, {"probability": stats.gamma.sf(9, 4)}, {"plain": 0.03})
    job, answers = {**job, "event": "sum(x) > 25"}, {"probability": stats.gamma.sf(25, 4)}
    yield from cases("far sum of exponentials", job, answers, {"cross_entropy": 0.02, "splitting": 0.08, "auto": 0.02})
    job = {**job, "proposal": {"x": "exponential(0.16, size=4)"}}
    yield from cases("far sum of exponentials", job, answers, {"importance": 0.02})
    job = {"kind": "rare_event", "variables": {"x": "normal(0, 1, size=3)"}, "event": "x[0] > 4.5 or x[1] < -4.8"}
    answers = {"probability": 1 - stats.norm.cdf(4.5) * stats.norm.cdf(4.8)}
    yield from cases("two regions", job, answers, {"cross_entropy": 0.02, "splitting": 0.08})


def paths():
    job = {
        "kind": "process",
        "initial": {"heads": "0"},
        "transition": {"toss": "bernoulli(0.3)", "heads": "prev(heads) + toss"},
        "proposal": {"toss": "bernoulli(0.7)"},
        "until": "heads >= 21 or t >= 30",
        "steps": 100,
        "value": "heads >= 21",
    }
    answer = sum(comb(30, k) * 0.3**k * 0.7 ** (30 - k) for k in range(21, 31))
    yield from cases("stopped tosses", job, {"value": answer}, {"sis": 0.01})
    job = {key: field for key, field in job.items() if key != "proposal"}
    yield from cases("stopped tosses, no proposal", job, {"value": answer}, {"adaptive": 0.02, "splitting": 0.1})
    # The mean of the steps' logarithms is normal, so an option on the geometric mean has a closed form.
    job = {
        "kind": "process",
        "initial": {"x": "0", "total": "0"},
        "transition": {"x": "normal(prev(x), 0.1)", "total": "prev(total) + x"},
        "steps": 16,
        "value": "max(exp(total / 16) - 1.4, 0)",
    }
    sd = 0.1 * sqrt(17 * 33 / (6 * 16))
    answer = exp(sd**2 / 2) * stats.norm.cdf(sd - log(1.4) / sd) - 1.4 * stats.norm.cdf(-log(1.4) / sd)
    yield from cases("geometric Asian option", job, {"value": answer}, {"splitting": 0.03, "auto": 0.003})
    job = {"kind": "process", "initial": {"x": "0"}, "transition": {"x": "normal(0.6 * prev(x), 0.8)"}, "steps": 40}
    yield from cases("late threshold", job | {"value": "x > 5"}, {"value": stats.norm.sf(5)}, {"adaptive": 0.02})
    y = np.round(np.random.default_rng(12).normal(0, 1.5, 30), 2)
    for count, targets in ((6, {"sis": 0.02}), (30, {"smc": 0.03, "auto": 0.003})):
        job = {
            "kind": "filter",
            "initial": {"x": "normal(0, 1)"},
            "transition": {"x": "normal(0.6 * prev(x), 1)"},
            "observe": {"y": "normal(x, 1.2)"},
            "data": {"y": y[:count].tolist()},
        }
        answers = {"log_z": exact.autoregression_log_likelihood(y[:count], 0.6, 1.2)}
        answers["x", count // 2] = exact.autoregression_last_mean(y[: count // 2 + 1], 0.6, 1.2)
        yield from cases(f"autoregression, {count} points", job, answers, targets)


def sound():
    """Problems that every method named for them should solve."""
    return [*walks(), *integrals(), *spins(), *densities(), *rare_events(), *paths()]


def hard():
    """Problems past a method's reach, or near its edge. A run may be flagged; it must not be confidently wrong."""
    normal = {"x": "normal(0, 1)"}
    tail = {"kind": "integral", "variables": {"x": "interval(0, 1)"}, "integrand": "x^-0.7"}
    light = {"kind": "integral", "variables": normal, "integrand": "cos(x / 4)", "proposal": {"x": "normal(0, 0.5)"}}
    lognormal = {"kind": "integral", "variables": normal, "integrand": "exp(3 * x)"}
    walk = {"kind": "saw", "steps": 64}
    spike = {
        "type": "density",
        "variables": {"x": "uniform(-1, 1, size=6)"},
        "log_density": "max(-sum(x^2) / 0.02, 16 - sum(x^2) / 0.00005)",
    }
    prior = {"type": "density", "variables": {"x": "normal(0, 1, size=12)"}, "log_density": "-sum(x^2) / 0.2"}
    y = np.round(np.random.default_rng(13).normal(0, 1.5, 60), 2)
    degenerate = {
        "kind": "filter",
        "initial": normal,
        "transition": {"x": "normal(0.6 * prev(x), 1)"},
        "observe": {"y": "normal(x, 1.2)"},
        "data": {"y": y.tolist()},
    }
    # The two normal shapes cross where r² = 16 / (20000 − 50).
    inner, outer = stats.chi2.cdf(16 / 19950 * 40000, 6), stats.chi2.sf(16 / 19950 * 100, 6)
    spike_z = (e**16 * (0.00005 * pi) ** 3 * inner + (0.02 * pi) ** 3 * outer) / 64
    ridge = np.linalg.qr(np.random.default_rng(14).normal(size=(10, 10)))[0] * np.geomspace(2, 3000, 10)
    ridges = {
        "type": "density",
        "variables": {"x": "uniform(0, 10, size=10)"},
        "log_density": "where(sum(x) < 50, -sum((a @ (x - 3.5))^2) / 2, 0.5 - sum((a @ (x - 6.5))^2) / 2)",
    }
    ridges_z = (1 + exp(0.5)) * (2 * pi) ** 5 / abs(np.linalg.det(ridge)) / 10**10
    wells = {"kind": "optimize", "variables": {"x": "interval(-5, 5, size=3)"}, "minimize": "sum(x^4 - 16*x^2 + 5*x)"}
    lowest = 3 * np.polyval([1, 0, -16, 5, 0], np.roots([4, 0, -32, 5])).min()
    found = [
        *cases(
            "two thin ridges", evidence(ridges, data={"a": ridge.T.tolist()}), {"log_z": log(ridges_z)}, {"auto": 0.02}
        ),
        *cases("eight wells", wells, {"optimum": lowest}, {"tempering": 1e-4}, "abs_error"),
        *cases("infinite variance", tail, {"integral": 1 / 0.3}, {"plain": 0.05, "adaptive": 0.01}),
        *cases("light proposal", light, {"integral": exp(-1 / 32)}, {"importance": 0.05}),
        *cases("wide lognormal", lognormal, {"integral": exp(4.5)}, {"plain": 0.2}),
        *cases("few survivors", walk, {"log_z": log(4549252727304405545665901684)}, {"non_reversing": 0.2}),
        *cases("spike", evidence(spike), {"log_z": log(spike_z)}, {"smc": 0.1, "auto": 0.02}),
        *cases("prior as proposal", evidence(prior), {"log_z": -6 * log(11)}, {"importance": 0.3}),
        *cases("no resampling", degenerate, {"log_z": exact.autoregression_log_likelihood(y, 0.6, 1.2)}, {"sis": 0.3}),
    ]
    for case in found:
        case.job["stop"]["samples"] = 20_000 if case.job["method"] in ("smc", "sis") else 200_000
    return found
