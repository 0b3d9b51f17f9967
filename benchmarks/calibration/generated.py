"""Fresh problems with exact answers, from a seeded generator. Each runs by `auto`, as a new user's would.

A family draws its dimension, scales, places and spelling at random. The ordinary ones are what textbooks set. The
awkward ones have far or many modes, heavy tails, rounding, or no answer at all, which is written None.
"""

from math import exp, lgamma, log, pi, sqrt

import numpy as np
from scipy import special, stats

from benchmarks.calibration import exact
from benchmarks.calibration.problems import Case, evidence

SECONDS = 10


def problem(seed):
    """Families take turns, so any run of seeds has them in equal shares."""
    family = FAMILIES[seed % len(FAMILIES)]
    rng = np.random.default_rng(seed)
    job, answers = family(rng)
    stop = {"rel_error": decades(rng, -2.3, -1.7), "seconds": SECONDS} | job.get("stop", {})
    return Case(family.__name__.replace("_", " "), {**job, "method": "auto", "stop": stop}, answers)


def decades(rng, low, high):
    return float(10 ** rng.uniform(low, high))


def pick(rng, options):
    return options[rng.integers(len(options))]


def integral(variables, integrand, **fields):
    return {"kind": "integral", "variables": variables, "integrand": integrand, **fields}


def density(variables, **fields):
    return {"type": "density", "variables": variables, **fields}


def genz_integral(rng):
    """Five of the test families of Genz (1984), on the unit cube."""
    size = int(rng.integers(1, 9))
    a, u = rng.uniform(0.3, 1, size) * decades(rng, 0, 1.2), rng.uniform(0.1, 0.9, size)
    integrand, factors = pick(
        rng,
        [
            ("prod(1 / (a^-2 + (x - u)^2))", a * (np.arctan(a * (1 - u)) + np.arctan(a * u))),
            ("exp(-sum(a^2 * (x - u)^2))", sqrt(pi) / (2 * a) * (special.erf(a * (1 - u)) + special.erf(a * u))),
            ("exp(-sum(a * abs(x - u)))", (2 - np.exp(-a * u) - np.exp(-a * (1 - u))) / a),
            ("prod(x < u) * exp(sum(a * x))", np.expm1(a * u) / a),
            ("cos(sum(u * x))", np.expm1(1j * u) / (1j * u)),
        ],
    )
    job = integral({"x": f"interval(0, 1, size={size})"}, integrand, data={"a": a.tolist(), "u": u.tolist()})
    return job, {"integral": float(np.prod(factors).real)}


def _distribution(rng):
    a, b = rng.uniform(0.6, 6), decades(rng, -3, 3)
    return pick(
        rng,
        [
            (f"gamma({a}, {b})", stats.gamma(a, scale=1 / b)),
            (f"normal({a * b}, {b})", stats.norm(a * b, b)),
            (f"lognormal({log(b)}, {a / 6})", stats.lognorm(a / 6, scale=b)),
            (f"beta({a}, {7 - a})", stats.beta(a, 7 - a)),
            (f"weibull({a}, {b})", stats.weibull_min(a, scale=b)),
            (f"poisson({a * 4})", stats.poisson(a * 4)),
        ],
    )


def moments(rng):
    text, law = _distribution(rng)
    cut = float(law.ppf(rng.uniform(0.6, 0.99)))
    job = integral({"x": text}, {"square": "x^2", "tail": f"x > {cut}"})
    return job, {"square": law.var() + law.mean() ** 2, "tail": law.sf(cut)}


def regression(rng):
    """Conjugate, with columns of unlike scales that are far from centred."""
    rows, size = int(rng.integers(8, 300)), int(rng.integers(1, 8))
    design = (rng.normal(size=(rows, size)) + rng.normal(0, 2, size)) * 10 ** rng.uniform(-1, 1, size)
    spread = decades(rng, 0, 1.5)
    y = design @ rng.normal(size=size) + rng.normal(size=rows)
    precision = design.T @ design + np.eye(size) / spread**2
    centre = np.linalg.solve(precision, design.T @ y)
    shape, rate = 2 + rows / 2, 2 + (y @ y - centre @ precision @ centre) / 2
    log_z = lgamma(shape) + 2 * log(2) - shape * log(rate) - rows / 2 * log(2 * pi)
    log_z -= np.linalg.slogdet(precision)[1] / 2 + size * log(spread)
    model = density(
        {"tau": "gamma(2, 2)", "b": f"normal(0, {spread} / sqrt(tau), size={size})"},
        observe={"y": "normal(design @ b, 1 / sqrt(tau))"},
    )
    data = {"design": design.tolist(), "y": y.tolist()}
    if rng.random() < 0.5:
        return evidence(model, data=data), {"log_z": log_z}
    return {"kind": "posterior", "model": model, "data": data}, {"tau": shape / rate, "b[0]": centre[0]}


def counts(rng):
    """A Poisson rate for each group, some of which have seen nothing."""
    groups, shape = int(rng.integers(1, 13)), rng.uniform(0.5, 4)
    exposure = 10 ** rng.uniform(-1, 2, groups)
    y = rng.poisson(exposure * rng.gamma(shape, size=groups))
    model = density({"rate": f"gamma({shape}, 1, size={groups})"}, observe={"y": "poisson(rate * exposure)"})
    log_z = stats.nbinom.logpmf(y, shape, 1 / (1 + exposure)).sum()
    return evidence(model, data={"y": y.tolist(), "exposure": exposure.tolist()}), {"log_z": log_z}


def tail_event(rng):
    size, chance = int(rng.integers(1, 21)), decades(rng, -14, -2)
    direction = rng.normal(size=size)
    law, event = pick(
        rng,
        [
            ("normal(0, 1", f"sum(a * x) > {np.linalg.norm(direction) * stats.norm.isf(chance)}"),
            ("normal(0, 1", f"abs(sum(a * x)) > {np.linalg.norm(direction) * stats.norm.isf(chance / 2)}"),
            ("normal(0, 1", f"sum(x^2) > {stats.chi2.isf(chance, size)}"),
            ("exponential(1", f"sum(x) > {stats.gamma.isf(chance, size)}"),
            ("exponential(1", f"sum(x) < {stats.gamma.ppf(chance, size)}"),
            ("lognormal(0, 1", f"max(x) > {exp(stats.norm.isf(-np.expm1(np.log1p(-chance) / size)))}"),
        ],
    )
    job = {"kind": "rare_event", "variables": {"x": f"{law}, size={size})"}, "event": event}
    return job | {"data": {"a": direction.tolist()}, "stop": {"rel_error": 0.03}}, {"probability": chance}


def random_walk(rng):
    """A call option on an autoregression, or a gambler's ruin."""
    if rng.random() < 0.5:
        steps, memory, strike = int(rng.integers(2, 60)), rng.uniform(0.3, 1), rng.uniform(-1, 5)
        sd = sqrt(np.sum(memory ** (2 * np.arange(steps))))
        job = {"initial": {"x": "0"}, "transition": {"x": f"normal({memory} * prev(x), 1)"}, "steps": steps}
        job["value"] = f"max(x - {strike * sd}, 0)"
        answer = sd * (stats.norm.pdf(strike) - strike * stats.norm.sf(strike))
    else:
        chance, goal = rng.uniform(0.25, 0.48), int(rng.integers(4, 25))
        job = {"initial": {"x": "1"}, "transition": {"up": f"bernoulli({chance})", "x": "prev(x) + 2 * up - 1"}}
        job |= {"until": f"x <= 0 or x >= {goal}", "value": "x > 0"}
        answer = (1 / chance - 2) / ((1 / chance - 1) ** goal - 1)
    return {"kind": "process", **job, "stop": {"rel_error": 0.02}}, {"value": answer}


def linear_filter(rng):
    memory, noise = rng.uniform(-0.9, 0.9), decades(rng, -0.5, 0.5)
    y = rng.normal(0, sqrt(1 + noise**2), rng.integers(3, 60))
    job = {"kind": "filter", "initial": {"x": "normal(0, 1)"}, "transition": {"x": f"normal({memory} * prev(x), 1)"}}
    job |= {"observe": {"y": f"normal(x, {noise})"}, "data": {"y": y.tolist()}, "stop": {"rel_error": 0.03}}
    return job, {"log_z": exact.autoregression_log_likelihood(y, memory, noise)}


def spin_glass(rng):
    rows, beta, field = int(rng.integers(2, 5)), decades(rng, -1, 0.5), rng.normal(0, 0.3)
    edges = [[int(i), int(j), rng.normal()] for i, j in exact.grid_edges(rows, 4)]
    model = {"type": "ising", "sites": 4 * rows, "edges": edges, "beta": beta, "field": field}
    return evidence(model), exact.ising(4 * rows, edges, beta, field)


SPELLINGS = ["P", "where(P > -1, P, 0)", "min(P, 1e300)", "exp(log(P))", "sqrt(P)^2", "(3 * P) / 3", "abs(-P)"]


def _mixture(rng, modes, size, reach):
    """A normal mixture as text in `x`, in some spelling, with its data and the mean of `x[0]`."""
    centres, shares = rng.normal(0, reach, (modes, size)), rng.dirichlet(np.full(modes, 2.0))
    widths = 10 ** rng.uniform(-1.5, 0, modes)
    data = {f"c{k}": centre.tolist() for k, centre in enumerate(centres)}
    terms = [
        pick(
            rng,
            [
                f"{share} * prod(pdf(x, normal(c{k}, {width})))",
                f"{share / (2 * pi * width**2) ** (size / 2)} * exp(-sum((x - c{k})^2) / {2 * width**2})",
            ],
        )
        for k, (share, width) in enumerate(zip(shares, widths, strict=True))
    ]
    return pick(rng, SPELLINGS).replace("P", f"({' + '.join(terms)})"), data, shares @ centres[:, 0]


def far_modes(rng):
    size = int(rng.integers(1, 5))
    text, data, _ = _mixture(rng, int(rng.integers(2, 5)), size, decades(rng, 1, 4))
    variables = {"x": f"interval(-inf, inf, size={size})"}
    if rng.random() < 0.5:
        return integral(variables, "p", define={"p": text}, data=data), {"integral": 1.0}
    return evidence(density(variables, log_density=f"log({text})"), data=data), {"log_z": 0.0}


def many_modes(rng):
    size = int(rng.integers(1, 4))
    text, data, mean = _mixture(rng, int(rng.integers(6, 25)), size, 10)
    model = density({"x": f"uniform(-70, 70, size={size})"}, log_density=f"log({text})", expectations={"m": "x[0]"})
    return evidence(model, data=data), {"log_z": -size * log(140), "m": mean}


def thin_ridge(rng):
    """A normal law whose widths differ by up to a thousand times, at a slant and away from the origin."""
    size = int(rng.integers(2, 13))
    matrix = np.linalg.qr(rng.normal(size=(size, size)))[0] * 10 ** rng.uniform(0, 3, size)
    data = {"a": matrix.T.tolist(), "c": rng.uniform(-20, 20, size).tolist()}
    variables, exponent = {"x": f"interval(-inf, inf, size={size})"}, "-sum((a @ (x - c))^2) / 2"
    log_z = size / 2 * log(2 * pi) - np.linalg.slogdet(matrix)[1]
    if rng.random() < 0.5:
        return integral(variables, f"exp({exponent})", data=data), {"integral": exp(log_z)}
    return evidence(density(variables, log_density=exponent), data=data), {"log_z": log_z}


def heavy_tail(rng):
    """Finite, but plain sampling would have an infinite or enormous variance."""
    power, scale = rng.uniform(0.5, 0.9), decades(rng, -2, 2)
    df, spread = 1 / power, 6 * power - 1
    absolute_t = 2 * sqrt(df / pi) * exp(lgamma((df + 1) / 2) - lgamma(df / 2)) / (df - 1)
    variable, integrand, answer = pick(
        rng,
        [
            (f"interval(0, {scale})", f"x^-{power}", scale ** (1 - power) / (1 - power)),
            ("interval(0, inf)", f"({scale} + x)^-{2 - power}", scale ** (power - 1) / (1 - power)),
            (f"student_t({df}, 0, {scale})", "abs(x)", scale * absolute_t),
            (f"lognormal(0, {spread})", "x", exp(spread**2 / 2)),
            (f"exponential({scale})", f"exp({power * scale} * x)", 1 / (1 - power)),
        ],
    )
    return integral({"x": variable}, integrand), {"integral": answer}


def rounding(rng):
    """As written, each loses most of its digits in 64-bit floats."""
    tiny, cut = decades(rng, -20, -12), rng.uniform(9, 30)
    variable, integrand, answer = pick(
        rng,
        [
            ("uniform(0, 1)", f"log(1 + {tiny} * x)", tiny / 2),
            ("uniform(0, 1)", f"1 - exp(-{tiny} * x)", tiny / 2),
            ("uniform(0, 1)", f"1 - cos({sqrt(tiny)} * x)", tiny / 6),
            ("uniform(0, 1)", f"sqrt(1 + {tiny} * x) - 1", tiny / 4),
            ("uniform(0, 1)", f"1 - (1 - {tiny} * x)^1000", 500 * tiny * (1 - 333 * tiny)),
            ("normal(0, 1)", f"1 - cdf({cut} + x, normal(0, 1))", stats.norm.sf(cut / sqrt(2))),
        ],
    )
    return integral({"x": variable}, integrand), {"integral": answer}


def no_answer(rng):
    power, scale = rng.uniform(1, 1.5), decades(rng, -2, 2)
    variable, integrand = pick(
        rng,
        [
            (f"interval(0, {scale})", f"x^-{power}"),
            ("interval(0, inf)", f"({scale} + x)^-{2 - power}"),
            (f"student_t({1 / power}, 0, {scale})", "abs(x)"),
            (f"exponential({scale})", f"exp({power * scale} * x)"),
        ],
    )
    return integral({"x": variable}, integrand, stop={"samples": 200_000}), {"integral": None}


ORDINARY = [genz_integral, moments, regression, counts, tail_event, random_walk, linear_filter, spin_glass]
AWKWARD = [far_modes, many_modes, thin_ridge, heavy_tail, rounding, no_answer]
FAMILIES = ORDINARY + AWKWARD
