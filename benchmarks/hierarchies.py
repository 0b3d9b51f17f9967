"""Simulated hierarchical models, shaped like four that people often fit. Each function gives a `posterior` job."""

import numpy as np
from scipy.special import expit


def posterior(variables, observe, data, define=None):
    model = {"type": "density", "variables": variables, "observe": observe}
    data = {name: np.asarray(column).tolist() for name, column in data.items()}
    return {"kind": "posterior", "model": model, "data": data, "define": define or {}}


def schools(groups=8, seed=1):
    """One noisy measurement a group, which makes the centred form a funnel."""
    rng = np.random.default_rng(seed)
    errors = rng.uniform(9, 18, groups)
    variables = {"mu": "normal(0, 5)", "tau": "half_cauchy(5)", "theta": f"normal(mu, tau, size={groups})"}
    y = rng.normal(rng.normal(6, 4, groups), errors)
    return posterior(variables, {"y": "normal(theta, errors)"}, {"y": y, "errors": errors})


def radon(groups=85, seed=1):
    """A regression with an intercept for each county. Counties differ greatly in size."""
    rng = np.random.default_rng(seed)
    shares = rng.lognormal(0, 1.1, groups)
    county = np.sort(np.append(np.arange(groups), rng.choice(groups, 10 * groups, p=shares / shares.sum())))
    uranium, floor = rng.normal(0, 0.4, groups)[county], 1 * (rng.random(len(county)) < 0.17)
    y = rng.normal(rng.normal(1.5, 0.15, groups)[county] + 0.7 * uranium - 0.65 * floor, 0.73)
    variables = {
        "beta": "normal(0, 10, size=2)",
        "mu": "normal(0, 10)",
        "tau": "half_normal(1)",
        "sigma": "half_normal(1)",
        "alpha": f"normal(mu, tau, size={groups})",
    }
    observe = {"y": "normal(alpha[county] + beta[0] * uranium + beta[1] * floor_level, sigma)"}
    return posterior(variables, observe, {"y": y, "county": county, "uranium": uranium, "floor_level": floor})


def counts(groups=235, seed=1):
    """A Poisson mixed model: about nine yearly counts at each site."""
    rng = np.random.default_rng(seed)
    site = np.tile(np.arange(groups), 9)[rng.random(9 * groups) < 0.98]
    y = rng.poisson(np.exp(rng.normal(2.1, 1.3, groups))[site])
    variables = {"mu": "normal(0, 10)", "tau": "uniform(0, 5)", "alpha": f"normal(mu, tau, size={groups})"}
    return posterior(variables, {"y": "poisson(exp(alpha[site]))"}, {"y": y, "site": site})


def items(people=100, questions=20, seed=1):
    """The two-parameter logistic model of item response theory."""
    rng = np.random.default_rng(seed)
    person, item = np.divmod(np.arange(people * questions), questions)
    ability, sharpness, difficulty = (
        rng.normal(size=people),
        rng.lognormal(0, 0.5, questions),
        rng.normal(-1, 2, questions),
    )
    y = 1 * (rng.random(len(item)) < expit(sharpness[item] * (ability[person] - difficulty[item])))
    variables = {
        "sigma_theta": "half_cauchy(2)",
        "theta": f"normal(0, sigma_theta, size={people})",
        "sigma_a": "half_cauchy(2)",
        "a": f"lognormal(0, sigma_a, size={questions})",
        "mu_b": "normal(0, 5)",
        "sigma_b": "half_cauchy(2)",
        "b": f"normal(mu_b, sigma_b, size={questions})",
    }
    observe = {"y": "bernoulli_logit(a[item] * (theta[person] - b[item]))"}
    return posterior(variables, observe, {"y": y, "person": person, "item": item})


MODELS = {"schools": schools, "radon": radon, "counts": counts, "items": items}
