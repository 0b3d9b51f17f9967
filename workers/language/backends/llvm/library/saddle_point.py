"""Probabilities of counts in Loader's saddle-point form, which has no cancellation however large the counts are.

C. Loader (2000), Fast and accurate computation of binomial probabilities.
"""

from workers.language.backends.llvm.ir import Real
from workers.language.backends.llvm.jit import routine
from workers.language.backends.llvm.library.arithmetic import patch, polynomial
from workers.language.backends.llvm.library.coefficients import LOG
from workers.language.backends.llvm.library.gamma_functions import (
    ASYMPTOTIC,
    LOG_ROOT_TWO_PI,
    gammaln_positive,
    stirling_error,
)
from workers.language.backends.llvm.library.logarithms import log


def _deviance(count: Real, mean: Real, excess: Real) -> Real:
    """count log(count / mean) − excess."""
    s = excess * 0.5 / count.fma(0.5, mean * 0.5)
    square = s * s
    near = s * (count * square).fma(polynomial(square, LOG), excess)

    def far() -> Real:
        ratio = count / mean
        logarithm = patch(log(ratio), (ratio < 1e-300) | (ratio > 1e300), lambda: log(count) - log(mean))
        return (count > 0.0).where(count * logarithm, 0.0) - excess

    return patch(near, ~(square < 0.0294), far, rarely=False)


def _factorial_rest(count: Real) -> Real:
    """log count! − (count log count − count), which is about ½ log(2π count)."""
    logarithm = log(count.at_least(1e-300))
    large = logarithm.fma(0.5, stirling_error(count) + LOG_ROOT_TWO_PI)
    return patch(large, count < ASYMPTOTIC, lambda: gammaln_positive(count + 1.0) - count.fma(logarithm, -count))


@routine
def log_poisson(count: Real, mean: Real, excess: Real) -> Real:
    """The log of mean^count exp(−mean) / count!, for any real count ≥ 0.

    `excess` is count − mean, which the caller may know more exactly than either.
    """
    return -(_deviance(count, mean, excess) + _factorial_rest(count))
