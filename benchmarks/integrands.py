"""Integrands with exact answers, each as a Reweigh expression and as a NumPy function of points (n, dimension)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from workers.arrays import Floats


@dataclass(frozen=True)
class Case:
    name: str
    dimension: int
    expression: str
    function: Callable[[Floats], Floats]
    exact: float
    normal: bool = False
    """Whether x is standard normal, rather than on the unit cube."""
    data: dict[str, list[float]] = field(default_factory=dict)

    @property
    def job(self) -> dict[str, Any]:
        variables = {"x": f"{'normal' if self.normal else 'interval'}(0, 1, size={self.dimension})"}
        return {"kind": "integral", "variables": variables, "integrand": self.expression, "data": self.data}


def _squares(x: Floats) -> Floats:
    return np.einsum("ni,ni->n", x, x)


def _bell(slope: Any, centre: Any) -> Any:
    """The integral of exp(−slope² (x − centre)²) from 0 to 1."""
    return math.sqrt(math.pi) / (2 * slope) * (special.erf(slope * centre) + special.erf(slope * (1 - centre)))


def _wave(phase: float, slopes: Floats) -> float:
    return float(math.cos(phase + slopes.sum() / 2) * np.prod(np.sin(slopes / 2) / (slopes / 2)))


def _corner(slopes: Floats) -> float:
    signed = sum((-1) ** sum(corner) / (1 + slopes @ corner) for corner in product((0, 1), repeat=len(slopes)))
    return float(signed / math.factorial(len(slopes)) / slopes.prod())


MAIN = [
    Case(
        "gaussian-8", 8, "exp(-100 * sum((x - 0.5)^2))", lambda x: np.exp(-100 * _squares(x - 0.5)), _bell(10, 0.5) ** 8
    ),
    Case(
        "oscillatory-6",
        6,
        "cos(1 + 1.5 * sum(x))",
        lambda x: np.cos(1 + x @ np.full(6, 1.5)),
        _wave(1, np.full(6, 1.5)),
    ),
    Case("corner-6", 6, "(1 + sum(x))^-7", lambda x: (1 + x @ np.ones(6)) ** -7, 1 / math.factorial(7)),
    Case(
        "two-peaks-4",
        4,
        "exp(-100 * sum((x - 1/3)^2)) + exp(-100 * sum((x - 2/3)^2))",
        lambda x: np.exp(-100 * _squares(x - 1 / 3)) + np.exp(-100 * _squares(x - 2 / 3)),
        2 * _bell(10, 1 / 3) ** 4,
    ),
    Case("ball-5", 5, "sum(x^2) < 1", lambda x: (_squares(x) < 1).astype(float), math.pi**2 / 60),
]


def _genz(dimension: int = 8) -> list[Case]:
    """Genz's six families, with random slopes and centres."""
    rng = np.random.default_rng(0)
    shape, u = rng.dirichlet(np.full(dimension, 4.0)), rng.uniform(0.15, 0.85, dimension)

    def case(
        name: str, difficulty: float, text: str, function: Callable[..., Floats], exact: Callable[..., Any]
    ) -> Case:
        a = difficulty * shape
        data = {"a": a.tolist(), "u": u.tolist()}
        return Case(f"genz-{name}", dimension, text, lambda x: function(x, a), float(exact(a)), data=data)

    ends = np.where(np.arange(dimension) < 2, u, 1)
    return [
        case("oscillatory", 12, "cos(1 + a @ x)", lambda x, a: np.cos(1 + x @ a), lambda a: _wave(1, a)),
        case(
            "product-peak",
            40,
            "prod(1 / (a^-2 + (x - u)^2))",
            lambda x, a: 1 / np.prod(a**-2 + (x - u) ** 2, axis=1),
            lambda a: np.prod(a * (np.arctan(a * u) + np.arctan(a * (1 - u)))),
        ),
        case("corner-peak", 6, "(1 + a @ x)^-9", lambda x, a: (1 + x @ a) ** -9, _corner),
        case(
            "gaussian",
            25,
            "exp(-sum((a * (x - u))^2))",
            lambda x, a: np.exp(-_squares(a * (x - u))),
            lambda a: np.prod(_bell(a, u)),
        ),
        case(
            "continuous",
            25,
            "exp(-a @ abs(x - u))",
            lambda x, a: np.exp(-np.abs(x - u) @ a),
            lambda a: np.prod((2 - np.exp(-a * u) - np.exp(-a * (1 - u))) / a),
        ),
        case(
            "discontinuous",
            10,
            "where(x[0] < u[0] and x[1] < u[1], exp(a @ x), 0)",
            lambda x, a: np.exp(x @ a) * (x[:, 0] < u[0]) * (x[:, 1] < u[1]),
            lambda a: np.prod(np.expm1(a * ends) / a),
        ),
    ]


def _asian_call(strike: int, steps: int = 32) -> Case:
    """On the geometric mean of a price that starts at 100, over a year with volatility 0.2 and drift 0.05."""
    drift, spread = 0.03 / steps, 0.2 / math.sqrt(steps)
    shares = np.arange(steps, 0, -1) / steps
    mean, sd = math.log(100) + drift * shares.sum(), spread * math.sqrt(shares @ shares)
    score = (mean - math.log(strike)) / sd
    return Case(
        f"asian-call-{strike}",
        steps,
        f"max(100 * exp(mean(cumsum({drift} + {spread} * x))) - {strike}, 0)",
        lambda x: np.maximum(np.exp(mean + spread * (x @ shares)) - strike, 0),
        math.exp(mean + sd**2 / 2) * special.ndtr(score + sd) - strike * special.ndtr(score),
        normal=True,
    )


OTHERS = [
    *_genz(),
    Case(
        "keister-9",
        9,
        "cos(sqrt(sum(x^2) / 2))",
        lambda x: np.cos(np.sqrt(_squares(x) / 2)),
        special.hyp1f1(4.5, 0.5, -0.25),
        normal=True,
    ),
    _asian_call(100),
    _asian_call(140),
]
