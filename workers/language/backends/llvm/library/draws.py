"""Draws from the gamma, beta, Student's t, Poisson and binomial distributions.

Each lane has its own parameters. Invalid ones give NaN, and their lanes never enter a loop.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from workers.language.backends.llvm.ir import Mask, Pointer, Real, Variable
from workers.language.backends.llvm.jit import routine
from workers.language.backends.llvm.library.arithmetic import exact_product, floor, patch
from workers.language.backends.llvm.library.exponentials import exp
from workers.language.backends.llvm.library.generator import normal, uniform
from workers.language.backends.llvm.library.logarithms import expit, log, log1p
from workers.language.backends.llvm.library.saddle_point import log_poisson

LARGEST_COUNT = 1e18
"""As in the NumPy evaluator, a larger rate or number of trials gives NaN."""

INVERTED_BELOW = 30.0
"""Counts with a smaller mean are drawn by inversion, which is quicker there."""

LONGEST_INVERSION = 128
"""Such a count exceeds this with a probability below 1e-40."""

Proposal = Callable[[Mask], tuple[Real, Mask]]


def _until_accepted(lanes: Mask, propose: Proposal) -> Real:
    """The first accepted proposal in each of `lanes`, and NaN elsewhere. `propose` is told which lanes still wait."""
    result, waiting = Variable(lanes.code.real(math.nan)), Variable(lanes)
    with lanes.code.loop() as loop:
        loop.leave_if(~waiting.value.any())
        candidate, accepted = propose(waiting.value)
        result.value = waiting.value.where(candidate, result.value)
        waiting.value = waiting.value & ~accepted
    return result.value


def _squeezed(sure: Mask, doubtful: Mask, test: Callable[[], Mask]) -> Mask:
    """Accepts the `sure` lanes, and runs the exact test only if a lane is in doubt."""
    accepted = Variable(sure)
    with sure.code.when((doubtful & ~sure).any()):
        accepted.value = sure | (doubtful & test())
    return accepted.value


@routine
def _raised_gamma(state: Pointer, shape: Real) -> Real:
    """Marsaglia and Tsang's method (2000). A shape below 1 is raised by 1, for `_log_shrinkage` to correct."""
    d = shape + (shape < 1.0).where(2 / 3, -1 / 3)
    c = (1 / 3) / d.sqrt()

    def propose(waiting: Mask) -> tuple[Real, Mask]:
        z, u = normal(state), uniform(state)
        step = c * z
        excess, root = d * (step * step.fma(step + 3.0, 3.0)), step + 1.0
        # Two forms of d (1 + step)³. Each keeps the digits that the other loses: near zero, and near d.
        candidate = (step < -0.125).where(d * root * (root * root), d + excess)
        # The log of the acceptance ratio is 3d times the remainder of the cubic Taylor polynomial of log(1 + step),
        # which is at least −step⁴ / (4 min(1, 1 + step)). So little is left in doubt, and less as the shape grows.
        sure = (1.0 - u) * root.at_most(1.0) * 12.0 > (z * step) * (z * step)

        def test() -> Mask:
            return log(u) < (d * 3.0).fma(log(root), z * z * 0.5 - excess)

        return candidate, _squeezed(sure, waiting, test)

    return shape.equals(math.inf).where(shape, _until_accepted((shape >= 0.0) & (shape < math.inf), propose))


def _log_shrinkage(state: Pointer, shape: Real) -> Real:
    """Gamma(shape) is Gamma(shape + 1) × U^(1 / shape). The factor underflows for small shapes; its log does not."""
    return (shape < 1.0).where(log(uniform(state)) / abs(shape), 0.0)


@routine
def gamma(state: Pointer, shape: Real) -> Real:
    raised = _raised_gamma(state, shape)
    return patch(raised, shape < 1.0, lambda: raised * exp(_log_shrinkage(state, shape)), rarely=False)


@routine
def beta(state: Pointer, a: Real, b: Real) -> Real:
    odds = _raised_gamma(state, a) / _raised_gamma(state, b)

    def shrunk() -> Real:
        # Scaling both shapes keeps the two logarithms finite until their difference is taken.
        least = a.at_most(b)
        first, second = ((shape < 1.0).where(log(uniform(state)) * (least / shape), 0.0) for shape in (a, b))
        return expit(log(odds) + (first - second) / least)

    share = odds.at_most(1.0 / odds)
    share = share / (share + 1.0)
    result = patch((odds > 1.0).where(1.0 - share, share), (a < 1.0) | (b < 1.0), shrunk, rarely=False)
    return ((a > 0.0) & (b > 0.0)).where(result, math.nan)


@routine
def student_t(state: Pointer, df: Real) -> Real:
    shape = df.at_most(1e40) * 0.5
    t = normal(state) * (shape / _raised_gamma(state, shape)).sqrt()

    def widened() -> Real:
        root = exp(_log_shrinkage(state, shape) * -0.25)  # in two factors, lest one overflow before the product does
        return t * root * root

    return (df > 0.0).where(patch(t, shape < 1.0, widened, rarely=False), math.nan)


def _inverted(state: Pointer, lanes: Mask, first: Callable[[], Real], growth: Callable[[Real], Real]) -> Real:
    """Counts up from 0 until the probabilities pass a uniform number. P(k + 1) = P(k) growth(k) / (k + 1)."""
    code = state.code
    reciprocals = code.table([1 / (k + 1) for k in range(LONGEST_INVERSION)])

    def propose(waiting: Mask) -> tuple[Real, Mask]:
        mass = Variable(waiting.where(first(), 0.0))
        rest = Variable(waiting.where(uniform(state) - mass.value, 0.0))
        count, k, position = Variable(code.real(0.0)), Variable(code.real(0.0)), Variable(code.index(0))
        with code.loop() as loop:
            counting = rest.value > 0.0
            loop.leave_if(~counting.any() | position.value.equals(LONGEST_INVERSION))
            count.value = count.value + counting.where(1.0, 0.0)
            mass.value = mass.value * (growth(k.value) * (reciprocals + position.value).spread())
            rest.value = rest.value - mass.value
            k.value, position.value = k.value + 1.0, position.value + 1
        # Rounding can leave a rest that no mass covers. Such a lane draws again.
        return count.value, ~(rest.value > 0.0)

    return _until_accepted(lanes, propose)


class Hat(NamedTuple):
    """Hörmann's transformed rejection (1993), for a binomial count or for its limit, a Poisson count.

    With u uniform on (−½, ½) and m = ½ − |u|, the candidate is ⌊mean + ½ + (2a / m + b) u⌋. Its probability is at
    most height / (a / m² + b), and at least `squeeze` times that where m ≥ `CORE`. The tests check both bounds.
    """

    a: Real
    b: Real
    height: Real
    squeeze: Real


CORE = 0.07


def hat_for(variance: Real, chance: Real) -> Hat:
    """For a mean from `INVERTED_BELOW` on, and a chance of at most ½ a trial."""
    b = variance.sqrt().fma(2.53, 1.15)
    inverse = 1.0 / b
    return Hat(b.fma(0.0248, chance.fma(0.01, -0.0873)), b, inverse.fma(2.0, 1.129), inverse.fma(-4.2, 0.92))


def _transformed_rejection(
    state: Pointer, lanes: Mask, hat: Hat, fraction: Real, log_mass: Callable[[Real], Real]
) -> Real:
    """Counts are measured from the whole part of the mean, so that no digits are lost. `fraction` is the rest."""

    def propose(waiting: Mask) -> tuple[Real, Mask]:
        u, v = uniform(state) - 0.5, uniform(state)
        margin = 0.5 - abs(u)
        inverse = 1.0 / margin
        offset = floor((hat.a + hat.a).fma(inverse, hat.b).fma(u, fraction + 0.5))

        def test() -> Mask:
            return log(v * hat.height / (hat.a * inverse).fma(inverse, hat.b)) <= log_mass(waiting.where(offset, 0.0))

        return offset, _squeezed((margin >= CORE) & (v <= hat.squeeze), waiting, test)

    return _until_accepted(lanes, propose)


@routine
def poisson(state: Pointer, rate: Real) -> Real:
    small, large = (rate >= 0.0) & (rate < INVERTED_BELOW), (rate >= INVERTED_BELOW) & (rate <= LARGEST_COUNT)

    def rejected() -> Real:
        whole = floor(rate)
        fraction = rate - whole

        def log_mass(offset: Real) -> Real:
            return (offset >= -whole).where(log_poisson(whole + offset, rate, offset - fraction), -math.inf)

        return whole + _transformed_rejection(state, large, hat_for(rate, rate.like(0.0)), fraction, log_mass)

    return patch(_inverted(state, small, lambda: exp(-rate), lambda _: rate), large, rejected, rarely=False)


@routine
def binomial(state: Pointer, trials: Real, chance: Real) -> Real:
    n, p = floor(trials), chance.at_most(1.0 - chance)  # The rarer outcome is counted.
    q = 1.0 - p
    mean, mean_error = exact_product(n, p)
    valid = (n >= 0.0) & (n <= LARGEST_COUNT) & (p >= 0.0)
    small, large = valid & (mean < INVERTED_BELOW), valid & (mean >= INVERTED_BELOW)

    def rejected() -> Real:
        whole = floor(mean)
        fraction = (mean - whole) + mean_error
        log_total = log_poisson(n, n, n.like(0.0))

        def log_mass(offset: Real) -> Real:
            """Successes and failures are two Poisson counts whose total is given."""
            successes, failures, excess = whole + offset, (n - whole) - offset, offset - fraction
            joint = log_poisson(successes, mean, excess) + log_poisson(failures, n * q, -excess)
            return ((successes >= 0.0) & (failures >= 0.0)).where(joint - log_total, -math.inf)

        return whole + _transformed_rejection(state, large, hat_for(mean * q, p), fraction, log_mass)

    odds = p / q
    count = _inverted(state, small, lambda: exp(n * log1p(-p)), lambda k: (n - k) * odds)
    count = patch(count, large, rejected, rarely=False)
    return (chance > 0.5).where(n - count, count)
