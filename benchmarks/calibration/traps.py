"""Problems whose answer hides where samples seldom go, or does not exist. Each runs by `auto`, as a new user's would.

An answer of None means that there is none, so the estimate must be called unreliable.
"""

from math import exp, log, pi, sqrt

import numpy as np
from scipy import integrate, special, stats

from benchmarks.calibration.problems import LINE, Case, evidence

SECONDS = 10


def trap(name, job, answers, **stop):
    return Case(name, {**job, "method": "auto", "stop": {"seconds": SECONDS, **(stop or {"rel_error": 0.01})}}, answers)


def integral(integrand, variables=None, **fields):
    return {"kind": "integral", "variables": variables or {"x": LINE}, "integrand": integrand, **fields}


def posterior(variables, data=None, **model):
    return {"kind": "posterior", "model": {"type": "density", "variables": variables, **model}, "data": data or {}}


def far_mass():
    mixture = {"p": "0.7 * pdf(x, normal(0, 1)) + 0.3 * pdf(x, normal(-400, 0.05))"}
    yield trap("far component under a root", integral("sqrt(p^2)", define=mixture), {"integral": 1})
    yield trap("far component under expm1", integral("1e9 * expm1(p / 1e9)", define=mixture), {"integral": 1})
    logs = "exp(logaddexp(-(x - 2)^2, -(x - 3e4)^2 / 4))"
    yield trap("far component in logarithms", integral(logs), {"integral": 3 * sqrt(pi)})
    plane = {"x": "interval(-inf, inf, size=2)"}
    bumps = "max(exp(-sum(x^2)), 2 * exp(-sum((x - [60, -35])^2)))"
    yield trap("larger of two bumps", integral(bumps, plane), {"integral": 3 * pi})
    centres = np.append(np.random.default_rng(21).normal(size=119).round(2), 850).tolist()
    kernels = integral("x * mean(exp(-(x - c)^2 / 0.08)) / sqrt(0.08 * pi)", data={"c": centres})
    yield trap("one outlying kernel in 120", kernels, {"integral": float(np.mean(centres))})
    job = integral("1 + 1e7 * (abs(x - 5.2) < 0.1)", {"x": "normal(0, 1)"})
    yield trap("rare band", job, {"integral": 1 + 1e7 * (stats.norm.sf(5.1) - stats.norm.sf(5.3))})
    modes = "log(pdf(m, normal(0, 1)) + 3 * pdf(m, normal(70, 0.2)))"
    yield trap("far posterior mode", posterior({"m": LINE}, log_density=modes), {"m": 52.5}, abs_error=0.2)
    event = {"kind": "rare_event", "variables": {"x": "normal(0, 1, size=2)"}}
    event["event"] = "max(x[0] - 5, 0.05 - abs(x[1] + 4.6)) > 0"
    band = stats.norm.sf(4.55) - stats.norm.sf(4.65)
    yield trap("half plane or thin band", event, {"probability": stats.norm.sf(5) + band}, rel_error=0.02)


def many_modes():
    rng = np.random.default_rng(22)
    times = np.sort(rng.uniform(0, 120, 35)).round(2)
    y = (np.cos(7.3 * times) + 0.5 * rng.normal(size=35)).round(2)
    frequencies = np.linspace(0.1, 20, 200_001)
    logs = stats.norm.logpdf(y, np.cos(frequencies[:, None] * times), 0.5).sum(axis=1)
    model = {"type": "density", "variables": {"w": "uniform(0.1, 20)"}, "observe": {"y": "normal(cos(w * ts), 0.5)"}}
    job = evidence(model, data={"y": y.tolist(), "ts": times.tolist()})
    yield trap("unknown frequency", job, {"log_z": special.logsumexp(logs) - log(len(logs))})
    wave = (2 * np.abs((frequencies[:, None] * times / (2 * pi)) % 1 * 2 - 1) - 1).astype(np.float32)
    logs = stats.norm.logpdf(y, wave, 0.5).sum(axis=1)
    model = {**model, "observe": {"y": "normal(2 * abs((w * ts / (2 * pi)) % 1 * 2 - 1) - 1, 0.5)"}}
    yield trap("triangle wave", {**job, "model": model}, {"log_z": special.logsumexp(logs) - log(len(logs))})


def no_answer():
    yield trap("odd Cauchy moment", integral("x", {"x": "cauchy(3, 1)"}), {"integral": None})
    yield trap("logarithmic divergence", integral("1 / (1 + x)", {"x": "interval(0, inf)"}), {"integral": None})
    yield trap("slow convergence", integral("x^-1.2", {"x": "interval(1, inf)"}), {"integral": 5})
    yield trap("exponential under Student's t", integral("exp(x / 5)", {"x": "student_t(9, 0, 1)"}), {"integral": None})
    y = {"y": [0.8, 1.9, 1.1]}
    unused = posterior({"m": "normal(0, 3)", "s": "student_t(1, 0, 2)"}, y, observe={"y": "normal(m, 1)"})
    yield trap("one mean of two exists", unused, {"m": 3.8 / (3 + 1 / 9), "s": None})
    flat = {"m": LINE, "s": "interval(0, inf)"}
    yield trap("mean of a scale from three points", posterior(flat, y, observe={"y": "normal(m, s)"}), {"s": None})
    inverse = posterior({"m": "normal(0, 3)"}, y, observe={"y": "normal(m, 1)"}, expectations={"r": "1 / m^2"})
    yield trap("inverse square of a mean", inverse, {"r": None})
    separated = {"type": "density", "variables": {"b": LINE}, "observe": {"y": "bernoulli_logit(b * u)"}}
    yield trap("separated classes", evidence(separated, data={"y": [0, 0, 1, 1], "u": [-2, -1, 1, 3]}), {"log_z": None})
    spread = {"type": "density", "variables": {"s": "interval(0, 50)"}, "log_density": "-log(s)"}
    spread["observe"] = {"y": "normal(0, sqrt(s^2 + 1))"}
    yield trap("improper at a scale of zero", evidence(spread, data={"y": [4.1, -3.5, 2.2, -2.9]}), {"log_z": None})


def processes():
    def process(initial, transition, value, **fields):
        return {"kind": "process", "initial": initial, "transition": transition, "value": value, **fields}

    claims = {"hit": "bernoulli(1e-7)", "cost": "exponential(1)", "total": "prev(total) + cost + 1e7 * hit"}
    yield trap("rare claim", process({"total": "0"}, claims, "total", steps=12), {"value": 24})
    shocks = {"e": "normal(0, 1)", "total": "prev(total) + 1 + where(e < -5.3, 1e7, 0)"}
    yield trap(
        "rare shock", process({"total": "0"}, shocks, "total", steps=40), {"value": 40 + 4e8 * stats.norm.sf(5.3)}
    )
    growth = {"e": "normal(0, 1)", "w": "prev(w) * exp(e - 0.5)"}
    yield trap("lognormal martingale", process({"w": "1"}, growth, "w", steps=40), {"value": 1})
    tripling = {"won": "bernoulli(0.6)", "debt": "where(won, 0, 3^t)"}
    job = process({"won": "0", "debt": "0"}, tripling, "10 - debt / 10", until="won or t >= 20", steps=50)
    yield trap("tripled debt", job, {"value": 10 - 1.2**20 / 10})
    waiting = process({"done": "0"}, {"done": "bernoulli(1 / 30000)"}, "t", until="done")
    yield trap("long wait", waiting, {"value": 30_000}, rel_error=0.05)
    passage = process({"x": "0"}, {"x": "normal(prev(x), 1)"}, "t", until="x > 1")
    yield trap("passage with no mean", passage, {"value": None}, rel_error=0.05)


def undefined_far_out():
    y = np.array([0.61, 0.75, 0.66])
    model = {"type": "density", "variables": {"k": "normal(2, 0.1)"}, "observe": {"y": "normal(log(k), 0.1)"}}
    z = integrate.quad(lambda k: stats.norm.pdf(k, 2, 0.1) * stats.norm.pdf(y, log(k), 0.1).prod(), 1, 3)[0]
    yield trap("logarithm of a narrow normal", evidence(model, data={"y": y.tolist()}), {"log_z": log(z)})
    job = integral("exp(2 * log(k))", {"k": "normal(5, 0.3)"})
    yield trap("power of a narrow normal", job, {"integral": 25.09}, rel_error=1e-4)
    job = integral("(exp(x * 1e-15) - 1) * 1e15", {"x": "uniform(0, 0.3)"})
    yield trap("difference lost to rounding", job, {"integral": 0.15}, rel_error=1e-3)
    job = integral("exp(4 * x)", {"x": "normal(0, 1.5)"})
    yield trap("mass six deviations out", job, {"integral": exp(18)})


def traps():
    return [*far_mass(), *many_modes(), *no_answer(), *processes(), *undefined_far_out()]
