"""Vector mathematics and random numbers for compiled kernels.

The functions have NumPy's and SciPy's names and special values, and are within a few ulp over their whole range
unless their docstrings say otherwise. A lane's result never depends on the other lanes. Draws take a pointer to a
state from `new_state`.
"""

from workers.language.backends.llvm.library.arithmetic import ceil, floor, nearest
from workers.language.backends.llvm.library.bessel import i0e, i1e, j0, j1, k0e, k1e
from workers.language.backends.llvm.library.draws import beta, binomial, gamma, poisson, student_t
from workers.language.backends.llvm.library.exponentials import cosh, exp, expm1, sinh, tanh
from workers.language.backends.llvm.library.gamma_functions import betaln, digamma, gammaln, gammasgn
from workers.language.backends.llvm.library.gaussian import erf, erfc, erfinv, log_ndtr, ndtr, ndtri
from workers.language.backends.llvm.library.generator import STATE_WORDS, new_state, normal, uniform
from workers.language.backends.llvm.library.incomplete import betainc, gammainc, gammaincc, stdtr
from workers.language.backends.llvm.library.logarithms import (
    acosh,
    asinh,
    atanh,
    expit,
    log,
    log1p,
    log2,
    log10,
    logaddexp,
    softplus,
    xlog1py,
    xlogy,
)
from workers.language.backends.llvm.library.powers import cbrt, hypot, mod, power
from workers.language.backends.llvm.library.trigonometry import acos, asin, atan, atan2, cos, sin, tan

__all__ = [
    "STATE_WORDS",
    "acos",
    "acosh",
    "asin",
    "asinh",
    "atan",
    "atan2",
    "atanh",
    "beta",
    "betainc",
    "betaln",
    "binomial",
    "cbrt",
    "ceil",
    "cos",
    "cosh",
    "digamma",
    "erf",
    "erfc",
    "erfinv",
    "exp",
    "expit",
    "expm1",
    "floor",
    "gamma",
    "gammainc",
    "gammaincc",
    "gammaln",
    "gammasgn",
    "hypot",
    "i0e",
    "i1e",
    "j0",
    "j1",
    "k0e",
    "k1e",
    "log",
    "log1p",
    "log2",
    "log10",
    "log_ndtr",
    "logaddexp",
    "mod",
    "ndtr",
    "ndtri",
    "nearest",
    "new_state",
    "normal",
    "poisson",
    "power",
    "sin",
    "sinh",
    "softplus",
    "stdtr",
    "student_t",
    "tan",
    "tanh",
    "uniform",
    "xlog1py",
    "xlogy",
]
