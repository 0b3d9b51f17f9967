"""Fit the approximations of the vector mathematics library, and write its module of coefficients.

python -m tools.coefficients [NAME ...]

With names, only those are fitted again. All of them take about a minute.
"""

import sys
import textwrap
from functools import cache
from pathlib import Path

import mpmath as mp
from scipy import special

from tools.remez import Problem, solve

MODULE = Path(__file__).parents[1] / "workers/language/backends/llvm/library/coefficients.py"
HEADER = '''"""Minimax coefficients, lowest power first, and split constants. Written by `python -m tools.coefficients`.

A pair holds a numerator and a denominator. The errors are those of the fits, before any rounding.
"""

# fmt: off
'''
mp.mp.dps = 120


def of_square(function):
    return lambda z: function(mp.sqrt(z))


def normal_quantile(log_p):
    """Newton's method on the logarithm of the CDF, which doubles SciPy's digits at each step."""
    x = mp.mpf(special.ndtri_exp(float(log_p)))
    for _ in range(2):
        cdf = mp.ncdf(x)
        x -= (mp.log(cdf) - log_p) * cdf / mp.npdf(x)
    return x


def central_quantile(t):
    q = -mp.sqrt(0.25 - t)
    return normal_quantile(mp.log(0.5 + q)) / q


def stirling_error(x):
    return mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2


def bessel_problems(n):
    """Of order n, near zero and in the tail."""

    @mp.workdps(40)
    def scaled_k(x):
        return mp.besselk(n, x) * mp.exp(x)

    def regular_k(x):
        return x**n * (scaled_k(x) * mp.exp(-x) + (-1) ** n * mp.log(x) * mp.besseli(n, x))

    @cache
    def hankel(x):
        """P + iQ, where J = √(2 / πx) (P cos χ − Q sin χ) and χ = x − (2n + 1) π / 4."""
        z = mp.mpc(0, -2 * x)
        with mp.workdps(40):
            return z ** (n + 0.5) * mp.hyperu(n + 0.5, 2 * n + 1, z)

    over, times, sign = (" / x", "x ", "−") if n else ("", "", "+")
    return {
        f"I{n}": Problem(f"I{n}(x){over}, in x²", of_square(lambda x: mp.besseli(n, x) / x**n), 0, 64, 15),
        f"I{n}_TAIL": Problem(
            f"√x exp(−x) I{n}(x), in 1/x − 1/16",
            lambda t: mp.besseli(n, x := 1 / (t + 0.0625)) * mp.exp(-x) * mp.sqrt(x),
            -0.0625,
            0.0625,
            24,
        ),
        f"K{n}": Problem(
            f"{times}(K{n}(x) {sign} log(x) I{n}(x)), in x²", of_square(regular_k), 0, 1, 8, scale=lambda z: 1
        ),
        f"K{n}_TAIL": Problem(f"√x exp(x) K{n}(x), in 1/x", lambda t: scaled_k(1 / t) / mp.sqrt(t), 0, 1, 8, 8),
        f"J{n}": Problem(
            f"J{n}(x){over}, in x² − 12.5",
            lambda z: mp.besselj(n, x := mp.sqrt(z + 12.5)) / x**n,
            -12.5,
            12.5,
            12,
            scale=lambda z: 1,
        ),
        f"J{n}_P": Problem(f"Hankel's P{n}(x), in 1/x²", of_square(lambda t: hankel(1 / t).real), 0, 0.04, 6, 6),
        f"J{n}_Q": Problem(f"Hankel's x Q{n}(x), in 1/x²", of_square(lambda t: hankel(1 / t).imag / t), 0, 0.04, 6, 6),
    }


DIGAMMA_ROOT = mp.findroot(mp.digamma, 1.46)
LARGEST_S = 0.1716  # (√2 − 1) / (√2 + 1)

PROBLEMS = {
    "EXP": Problem(
        "(exp(r) − 1 − r) / r²",
        lambda r: (mp.expm1(r) - r) / r**2,
        -0.3466,
        0.3466,
        9,
        scale=lambda r: 1 / (abs(r) + 0.05),
    ),
    "LOG": Problem(
        "(2 atanh(s) − 2s) / s³, in s²",
        of_square(lambda s: 2 * (mp.atanh(s) - s) / s**3),
        0,
        LARGEST_S**2,
        6,
        scale=lambda z: 2 / z,
    ),
    "LOG_EXTENDED": Problem(
        "(2 atanh(s) − 2s − 2s³/3) / s⁵, in s²",
        of_square(lambda s: 2 * (mp.atanh(s) - s - s**3 / 3) / s**5),
        0,
        LARGEST_S**2,
        6,
        scale=lambda z: 2 / z**2,
    ),
    "SIN": Problem(
        "(sin(r) − r) / r³, in r²",
        of_square(lambda r: (mp.sin(r) - r) / r**3),
        0,
        1.571**2,
        7,
        scale=of_square(lambda r: mp.sin(r) / r**3),
    ),
    "TAN": Problem("tan(r) / r, in r²", of_square(lambda r: mp.tan(r) / r), 0, 0.7855**2, 3, 4),
    "ATAN": Problem(
        "(atan(t) − t) / t³, in t²",
        of_square(lambda t: (mp.atan(t) - t) / t**3),
        0,
        1,
        19,
        scale=lambda z: 1 / z,
    ),
    "ASIN": Problem(
        "(asin(s) − s) / s³, in s²",
        of_square(lambda s: (mp.asin(s) - s) / s**3),
        0,
        0.25,
        11,
        scale=lambda z: 1 / z,
    ),
    "QUADRANT_SIN": Problem("sin(πt/2) / t, in t²", of_square(lambda t: mp.sinpi(t / 2) / t), 0, 0.25, 5),
    "QUADRANT_COS": Problem("cos(πt/2), in t²", of_square(lambda t: mp.cospi(t / 2)), 0, 0.25, 6),
    "ERF": Problem("erf(x) / x − 1, in x²", of_square(lambda x: mp.erf(x) / x - 1), 0, 1, 11, scale=lambda z: 1),
    "ERFCX": Problem("erfc(x) exp(x²)", lambda x: mp.erfc(x) * mp.exp(x * x), 0, mp.inf, 10, 11, pole=-3),
    "NORMAL_TAIL": Problem("Φ(−x) exp(x²/2)", lambda x: mp.ncdf(-x) * mp.exp(x * x / 2), 0, mp.inf, 10, 11, pole=-4),
    "NDTRI_CENTRE": Problem("Φ⁻¹(p) / (p − ½), in p (1 − p)", central_quantile, 0.004, 0.25, 13, 13, pole=0),
    "NDTRI_TAIL": Problem(
        "−Φ⁻¹(p) / √(−log p), in √(−log p) − 2",
        lambda t: -normal_quantile(-((t + 2) ** 2)) / (t + 2),
        0.34,
        25.3,
        9,
        9,
        pole=-2,
    ),
    "GAMMALN": Problem(
        "log Γ(x) / ((x − 1)(x − 2)), in x − ½",
        lambda t: mp.loggamma(t + 0.5) / ((t - 0.5) * (t - 1.5)),
        0,
        7.5,
        11,
        11,
        pole=-0.5,
    ),
    "STIRLING": Problem(
        "x (log Γ(x) − (x − ½) log x + x − ½ log 2π), in 1/x²",
        of_square(lambda t: stirling_error(1 / t) / t),
        0,
        1 / 64,
        6,
    ),
    "DIGAMMA": Problem(
        "x ψ(x) / (x − x₀), where ψ(x₀) = 0", lambda x: x * mp.digamma(x) / (x - DIGAMMA_ROOT), 0, 8, 9, 9, pole=-1
    ),
    "DIGAMMA_TAIL": Problem(
        "x² (log x − 1/(2x) − ψ(x)), in 1/x²",
        of_square(lambda t: (-mp.log(t) - t / 2 - mp.digamma(1 / t)) / t**2),
        0,
        1 / 64,
        4,
        scale=lambda z: 2 / z,
    ),
    **bessel_problems(0),
    **bessel_problems(1),
}

# Each constant with the number of bits in each of its parts. A short part times a small integer is exact.
CONSTANTS = {
    "LN2": (mp.ln2, (40, 53)),
    "LOG10_E": (1 / mp.ln10, (53, 53)),
    "TWO_THIRDS": (mp.mpf(2) / 3, (53, 53)),
    "PI": (mp.pi, (53, 53, 53)),
    "PI_SHORT": (mp.pi, (30, 30, 30, 53)),
    "DIGAMMA_ROOT": (DIGAMMA_ROOT, (53, 53)),
}


def parts(number, widths):
    """Each is rounded down, so that all are positive and subtracting zero times each leaves −0 as it is."""
    found = []
    for width in widths:
        found.append(float(mp.fadd(number, 0, prec=width, rounding="d")))
        number -= found[-1]
    return found


def literal(numbers, indent):
    text = ", ".join(repr(float(number)) for number in numbers) + ","
    inner = indent + "    "
    return f"(\n{textwrap.fill(text, 120, initial_indent=inner, subsequent_indent=inner)}\n{indent})"


def definition(name, problem):
    numerator, denominator, error = solve(problem)
    print(f"{name}: {float(error):.1e}")
    value = literal(numerator, "")
    if problem.denominator_degree:
        value = f"(\n    {literal(numerator, '    ')},\n    {literal(denominator, '    ')},\n)"
    interval = f"[{float(problem.low):.4g}, {float(problem.high):.4g}]"
    return f"# {problem.description}, on {interval}. Error {float(error):.0e}.\n{name} = {value}"


def main(names):
    blocks = MODULE.read_text().strip().split("\n\n") if names else []
    kept = {name: block for block in blocks for name in PROBLEMS if f"\n{name} = " in block and name not in names}
    fits = [kept.get(name) or definition(name, problem) for name, problem in PROBLEMS.items()]
    constants = "\n".join(f"{name} = {tuple(parts(*constant))}" for name, constant in CONSTANTS.items())
    MODULE.write_text(HEADER + "\n" + "\n\n".join([constants, *fits]) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
