"""The compiled log tails and quantiles, against their NumPy references."""

import itertools

import numpy as np
import pytest

from workers.language import Program
from workers.language.backends.llvm.kernel import Kernel
from workers.language.graph import Graph
from workers.limits import Limits

SHAPES = [1e-4, 0.03, 0.5, 1, 2.5, 40, 3000, 1e7]
NORMALS = [-60, -25, -6, -1.3, -1e-3, 0.4, 2.2, 7, 25, 60]


def both(op, grids, settings=(), arguments=lambda *inputs: inputs):
    columns = np.array([*itertools.product(*grids), [np.nan, *(grid[0] for grid in grids[1:])]]).T
    graph, values = Graph(Limits()), {str(place): np.ascontiguousarray(x) for place, x in enumerate(columns)}
    node = graph.make(op, tuple(arguments(*(graph.input(name, ()) for name in values))), (), settings)
    program = Program([node])
    assert isinstance(program.runner, Kernel)
    return program(values)[0], Program([node], seldom=True)(values)[0]


@pytest.mark.parametrize("op", ["log_gammainc", "log_gammaincc"])
def test_log_gamma_tails(op):
    np.testing.assert_allclose(
        *both(op, [SHAPES, [0, 1e-200, 1e-3, 0.7, 3, 50, 900, 3050, 1e9, np.inf]]), 1e-10, 1e-300
    )


@pytest.mark.parametrize("op", ["beta_tail", "log_beta_tail"])
def test_beta_tails(op):
    grids = [[-np.inf, -500, -9, -1, 0.2, 3, 45, 500, np.inf], SHAPES[:-1], SHAPES[:-1]]
    found = both(op, grids, arguments=lambda s, a, b: (a, b, s.apply("expit"), (-s).apply("expit")))
    np.testing.assert_allclose(*found, 1e-9, 1e-250)


def test_log_student_tails():
    points = [-np.inf, -1e300, -1e60, -300, -4, 0, 0.1, 9, 1e40]
    np.testing.assert_allclose(*both("log_stdtr", [SHAPES, points]), 1e-9, 1e-250)


def test_the_normal_quantile_of_a_logarithm():
    np.testing.assert_allclose(*both("ndtri_exp", [[-np.inf, -1e300, -5e4, -701, -699, -3, -0.1, -1e-200, 0]]), 1e-11)


@pytest.mark.parametrize(
    ("family", "parameters"),
    [
        ("gamma", [SHAPES[:-1]]),
        ("beta", [SHAPES[1:-1]] * 2),
        ("student_t", [SHAPES[3:]]),
        ("poisson", [[1e-300, *SHAPES[:-1], 1e5]]),
        ("binomial", [[0, 1, 9, 5000], [0, 1e-9, 0.3, 0.999, 1]]),
        ("negative_binomial", [SHAPES[:-1]] * 2),
    ],
)
def test_quantiles(family, parameters):
    normals = NORMALS[1:-1] if family == "student_t" else NORMALS
    found = both("exact_quantile", [normals, *parameters], (family,), lambda z, *rest: (z, rest[0], rest[-1]))
    np.testing.assert_allclose(*found, 1e-9, 1e-300)
