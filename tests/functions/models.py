"""Functions for the tests. Those that are `logged` add a line for each point to the file that CALLS_LOG names."""

import ctypes
import functools
import os
import subprocess
import sys
import time

import numpy as np

import reweigh

NOISE = np.random.default_rng(1)


def logged(plain):
    @functools.wraps(plain)
    def logging(*arguments):
        if path := os.environ.get("CALLS_LOG"):
            rows = np.column_stack([np.reshape(x, (len(x), -1)) for x in arguments])
            with open(path, "a") as log:
                log.write("".join(f"{row}\n" for row in rows.tolist()))
        return plain(*arguments)

    return logging


@reweigh.function(shapes={"x": 10}, cost=1e-3)
@logged
def plane(x):
    """Negative five standard deviations out."""
    return 5 - x.sum(axis=1) / np.sqrt(10)


@reweigh.function(cost=1e-3)
@logged
def four_branch(a, b):
    return np.minimum(3 + 0.1 * (a - b) ** 2 - np.abs(a + b) / np.sqrt(2), 7 / np.sqrt(2) - np.abs(a - b))


@reweigh.function(cost=1e-4)
@logged
def same(x):
    return x


@reweigh.function(cost=1e-7)
def cheap_square(x):
    return x**2


@reweigh.function(size=3, cost=1e-4)
def line(theta, ts):
    return theta[:, :1] + theta[:, 1:] * ts


@reweigh.function(size=(2, 2), cost=1e-4)
def table(x):
    return x[:, None, None] * np.array([[1, 2], [3, 4]])


@reweigh.function(vectorized=False)
def length(v, scale=1.0):
    print("What a function prints is no part of a result.")
    return scale * float(v @ v)


@reweigh.function(noisy=True, cost=1e-4)
def jittered(x):
    return x + NOISE.standard_normal(len(x))


@reweigh.function
def raises(x):
    if (x > 1).any():
        raise ValueError("the mesh is inverted")
    return x


@reweigh.function
def undefined(x):
    return np.where(x > 1, np.nan, x)


@reweigh.function
def too_wide(x):
    return np.column_stack([x, x])


@reweigh.function(vectorized=False)
def forgets(x):
    pass


@reweigh.function(vectorized=False)
def crashes(x):
    return ctypes.string_at(0) if x > 1 else x


@reweigh.function(vectorized=False)
def exits(x):
    return sys.exit(3) if x > 1 else x


@reweigh.function(vectorized=False, timeout=1)
def hangs(x):
    if x > 1:
        child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(120)"])
        with open(f"{os.environ['CALLS_LOG']}.child", "w") as note:
            note.write(str(child.pid))
        child.wait()
    return x


@reweigh.function(vectorized=False, cost=2.5)
def waits(x):
    time.sleep(2.5)
    return x
