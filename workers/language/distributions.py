"""Measures with their parameters bound and checked: the families, `choice`, `mvnormal` and `interval`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from workers.arrays import FARTHEST_NORMAL
from workers.language.families import FAMILIES, LOG_ROOT_TWO_PI, Constraint
from workers.language.functions import FUNCTIONS, exp, fold, log, matmul, stack, subscript, where
from workers.language.graph import ExpressionError, Node, Shape, common_shape, describe
from workers.language.operations import TINY
from workers.language.operations.arrays import transpose
from workers.language.passes.bounds import bounds
from workers.language.passes.stable import complement, log_probability, stable

_WORDING = {
    "real": "finite",
    "positive": "positive and finite",
    "non-negative": "zero or more, and finite",
    "probability": "between 0 and 1",
    "count": "a whole number, zero or more",
}
_RARE = 1e-3


class Distribution(ABC):
    """A measure on values of `shape`. Each method builds the nodes for one computation."""

    shape: Shape
    discrete = False
    joint = False  # whether `logpdf` scores a whole vector rather than each element

    @abstractmethod
    def logpdf(self, x: Node) -> Node: ...

    @abstractmethod
    def from_normal(self, z: Node) -> Node: ...

    @abstractmethod
    def support(self) -> tuple[Node, Node]: ...

    def cdf(self, x: Node) -> Node:
        raise ExpressionError("this distribution has no cdf")

    def sf(self, x: Node) -> Node:
        return stable(1 - self.cdf(x))

    def logcdf(self, x: Node) -> Node:
        return log_probability(self.cdf(x))

    def logsf(self, x: Node) -> Node:
        return log_probability(self.sf(x))

    def inverse_cdf(self, p: Node) -> Node:
        """The least x at which the cdf reaches p, for any p from 0 to 1."""
        raise ExpressionError("this distribution has no quantile")

    def quantile(self, u: Node) -> Node:
        """Turns uniform numbers strictly between 0 and 1 into draws."""
        return self.from_normal(u.apply("ndtri"))

    def draw(self, name: str) -> Node:
        """Independent draws. Nodes made under one name are the same draws."""
        return self.from_normal(self.sampler(name, "normal"))

    def sampler(self, name: str, method: str, *parameters: Node) -> Node:
        """Draws by one of NumPy's samplers, in this measure's shape."""
        return self.support()[0].graph.make(f"draw_{method}", parameters, self.shape, (name,))


def _checked(owner: str, name: str, node: Node, constraint: Constraint) -> Node:
    """Refuse a bad constant; make any other bad value NaN."""
    if constraint == "any" or (constraint == "real" and node.value is None):
        return node
    if node.value is None and constraint in ("positive", "non-negative"):
        return node.apply("positive")
    if node.value is None and constraint == "probability" and bounds(node).within(0, 1):
        return node
    valid = node.apply("abs") < math.inf
    if constraint != "real":
        valid &= node > 0 if constraint == "positive" else node >= 0
    if constraint == "probability":
        valid &= node <= 1
    if constraint == "count":
        valid &= node.apply("equal", node.apply("floor"))
    if node.value is not None and valid.value is not None:
        # A null in a vector of data may belong to an observation that is skipped.
        if valid.extent.least == 0 or math.isnan(node.extent.least):
            found = node.value[(valid.value == 0) | np.isnan(node.value).all()][0]
            raise ExpressionError(f"the {name} of {owner} must be {_WORDING[constraint]}, not {found:g}")
        return node.apply("maximum", TINY) if constraint == "non-negative" else node
    return where(valid, node, math.nan)


def _sized(shape: Shape, size: int | None) -> Shape:
    if size is not None and shape not in ((), (1,), (size,)):
        raise ExpressionError(f"size is {size}, but the parameters make {describe(shape)}")
    return shape if size is None else (size,)


def _strictly_inside(x: Node, low: Node, high: Node) -> Node:
    """Rounding must not put a draw on an end of its range, where integrands are often singular."""
    if low.always(-math.inf) and high.always(math.inf):
        return x
    return x.apply("clip", low.apply("step_towards", high), high.apply("step_towards", low))


def _between(x: Node, low: Node, high: Node) -> Node:
    above = x > low if low.always(-math.inf) else x >= low
    return above & (x < high if high.always(math.inf) else x <= high)


class Univariate(Distribution):
    def __init__(self, name: str, *parameters: Node, size: int | None = None) -> None:
        self.name, self.family = name, FAMILIES[name]
        self.discrete = self.family.discrete
        self.shape = _sized(common_shape(parameter.shape for parameter in parameters), size)
        rules = zip(self.family.parameters.items(), parameters, strict=True)
        self.parameters = [_checked(name, key, node, constraint) for (key, constraint), node in rules]
        if name == "uniform":
            low, high = self.parameters
            _checked(name, "width", high - low, "positive")
            self.parameters[1] = where(low <= high, high, math.nan)

    def support(self) -> tuple[Node, Node]:
        low, high = map(self.parameters[0].graph.node, self.family.support(*self.parameters))
        return low, high

    def contains(self, x: Node) -> Node:
        inside = _between(x, *self.support())
        return inside & x.apply("equal", x.apply("floor")) if self.discrete else inside

    def logpdf(self, x: Node) -> Node:
        density = self.family.logpdf(x, *self.parameters)
        if not self.support()[0].always(-math.inf):
            density = where(self.contains(x), density, -math.inf)
        return stable(x.graph.broadcast(density, common_shape([density.shape, self.shape])))

    def cdf(self, x: Node) -> Node:
        low, high = self.support()
        inside = x.apply("floor") if self.discrete else x
        below = self.family.cdf(inside.apply("maximum", 0) if low.always(0) else inside, *self.parameters)
        if not low.always(-math.inf):
            below = where(x < low, 0, where(x >= high, 1, below))
        return stable(x.graph.broadcast(below, common_shape([below.shape, self.shape])))

    def inverse_cdf(self, p: Node) -> Node:
        (low, high), upper = self.support(), complement(p)
        p = p.graph.broadcast(p, common_shape([p.shape, self.shape]))
        x = self.from_normal(stable(p.apply("ndtri"))) if upper else self.quantile(p)
        if self.discrete:  # at a step of the cdf, the search's rounding may differ from the cdf's own

            def reached(count: Node) -> Node:
                return where(p < 0.5, self.cdf(count) >= p, self.sf(count) <= upper) if upper else self.cdf(count) >= p

            x = where(reached(x - 1), x - 1, where(reached(x), x, x + 1))
        upper = upper or 1 - p
        ends = where(p.apply("equal", 0), low, where(upper.apply("equal", 0), high, math.nan))
        return where((p > 0) & (upper > 0), x, ends)

    def from_normal(self, z: Node) -> Node:
        return self._finish(self.family.from_normal(z, *self.parameters))

    def quantile(self, u: Node) -> Node:
        rule = self.family.quantile
        return self._finish(rule(u, *self.parameters)) if rule else super().quantile(u)

    def draw(self, name: str) -> Node:
        if self.family.draw:
            return self._finish(self.family.draw(partial(self.sampler, name), *self.parameters))
        return self.quantile(self.sampler(name, "unit")) if self.family.quantile else super().draw(name)

    def _finish(self, x: Node) -> Node:
        return x if self.discrete else _strictly_inside(x, *self.support())


class Choice(Distribution):
    discrete = True

    def __init__(self, values: Node, probs: Node | None = None, size: int | None = None) -> None:
        if len(values.shape) != 1:
            raise ExpressionError(f"the values of choice must be a vector, not {describe(values.shape)}")
        probs = probs or values.graph.constant(np.full(values.shape, 1 / values.size))
        if probs.shape != values.shape:
            raise ExpressionError(f"choice has {values.size} values, but its probs are {describe(probs.shape)}")
        probs = _checked("choice", "probs", probs, "probability")
        total = fold("sum", probs)
        adds_up = (total - 1).apply("abs") < 1e-3
        if total.value is not None and not adds_up.always(1):
            raise ExpressionError(f"the probs of choice must add up to 1, not {total.value:g}")
        self.values = _checked("choice", "values", values, "real")
        self.probs = probs / where(adds_up, total, math.nan)
        self.shape = _sized((), size)
        if probs.value is not None and probs.extent.least < _RARE * probs.extent.most:
            # Searches look to the tails for rare outcomes; between common ones, a rare one would be a sliver.
            ranks = np.argsort(-np.minimum(probs.value, _RARE * probs.extent.most), kind="stable")
            self.values, self.probs = (subscript(x, values.graph.constant(ranks)) for x in (self.values, self.probs))

    def support(self) -> tuple[Node, Node]:
        return fold("min", self.values), fold("max", self.values)

    def logpdf(self, x: Node) -> Node:
        return log(self._mass(x, np.equal))

    def cdf(self, x: Node) -> Node:
        return self._mass(x, np.less_equal)

    def inverse_cdf(self, p: Node) -> Node:
        if len(p.shape) > 1:
            raise ExpressionError(f"the quantile of choice needs a number or a vector, not {describe(p.shape)}")
        p = p.graph.broadcast(p, common_shape([p.shape, self.shape]))
        values, probs = self.values, self.probs
        if values.value is None:
            totals = p.graph.make(
                "weigh_matches", (values, values, probs), values.shape, (np.less_equal,), values.size**2
            )
        else:
            ranks = p.graph.constant(np.argsort(values.value))
            values, probs = subscript(values, ranks), subscript(probs, ranks)
            totals = FUNCTIONS["cumsum"][1](probs)
        values, probs, totals = (transpose(stack([v])) if p.shape else v for v in (values, probs, totals))
        # Sums such as 0.1 + 0.7 fall short of 0.8 by rounding alone.
        reached = where((totals >= p * (1 - 1e-14)) & (probs > 0), values, math.inf)
        least = p.graph.make("min", (reached,), p.shape, work=reached.size)
        return where((p >= 0) & (p <= 1), least, math.nan)

    def from_normal(self, z: Node) -> Node:
        cumsum, backwards = FUNCTIONS["cumsum"][1], slice(None, None, -1)
        from_here = subscript(cumsum(subscript(self.probs, backwards)), backwards)
        before = cumsum(self.probs) - self.probs
        return self._pick(z, where(before < 0.5, before.apply("ndtri"), -from_here.apply("ndtri")))

    def quantile(self, u: Node) -> Node:
        return self._pick(u, FUNCTIONS["cumsum"][1](self.probs) - self.probs)

    def draw(self, name: str) -> Node:
        return self.quantile(self.sampler(name, "unit"))

    def _mass(self, x: Node, compare: np.ufunc) -> Node:
        shape = common_shape([x.shape, self.shape])
        work = math.prod(shape) * self.values.size
        return x.graph.make("weigh_matches", (x, self.values, self.probs), shape, (compare,), work)

    def _pick(self, x: Node, starts: Node) -> Node:
        work = x.size * (starts.size if starts.value is None else min(starts.size, 20))
        return x.graph.make("pick", (x, starts, self.values), x.shape, work=work)


class MultivariateNormal(Distribution):
    joint = True

    def __init__(self, mean: Node, cov: Node, size: int | None = None) -> None:
        if len(cov.shape) != 2 or cov.shape[0] != cov.shape[1]:
            raise ExpressionError(f"the cov of mvnormal must be a square matrix, not {describe(cov.shape)}")
        self.shape = _sized(cov.shape[:1], size)
        if mean.shape not in ((), self.shape):
            raise ExpressionError(f"mvnormal has {describe(cov.shape)} as cov, but {describe(mean.shape)} as mean")
        self.mean, self.cov = _checked("mvnormal", "mean", mean, "real"), cov
        self.factor = self._triangular("cholesky", cov)
        if self.factor.value is not None and not cov.graph.once(_is_finite, self.factor):
            raise ExpressionError("the cov of mvnormal must be symmetric and positive definite")

    def support(self) -> tuple[Node, Node]:
        return self.mean.graph.node(-math.inf), self.mean.graph.node(math.inf)

    def from_normal(self, z: Node) -> Node:
        return self.mean + matmul(self.factor, z)

    def logpdf(self, x: Node) -> Node:
        """Of a vector, or of each row of a matrix."""
        if x.shape[-1:] != self.shape:
            raise ExpressionError(f"this mvnormal is over {describe(self.shape)}, not {describe(x.shape)}")
        whiten, residual = self._triangular("invert_lower", self.factor), x - self.mean
        squares = matmul(whiten, residual if len(x.shape) == 1 else transpose(residual)).apply("square")
        distance = x.graph.make("sum", (squares,), x.shape[:-1], work=x.size)
        diagonal = x.graph.make("diagonal", (self.factor,), self.shape)
        return distance * -0.5 - (fold("sum", log(diagonal)) + self.shape[0] * LOG_ROOT_TWO_PI)

    def _triangular(self, op: str, matrix: Node) -> Node:
        # LAPACK, which serves a constant matrix, does dozens of operations in the time of one elsewhere.
        work = self.shape[0] ** 3 // (3 if matrix.value is None else 500)
        return matrix.graph.make(op, (matrix,), matrix.shape, work=work)


class Interval(Distribution):
    """Plain length between two limits, which is zero where they cross.

    With g(z) = z √(c² + z²/4), a half line is reached by exp(g) and the whole line by sinh(g). Four standard
    deviations span twelve orders of magnitude, and the tails are as heavy as a Cauchy's.
    """

    def __init__(self, low: Node, high: Node, size: int | None = None) -> None:
        self.low, self.high = low, high
        self.shape = _sized(common_shape([low.shape, high.shape]), size)
        ordered = low < high
        if ordered.value is not None and not ordered.always(1):
            raise ExpressionError("the lower limit of interval must be below the upper limit")
        self.open_below, self.open_above = (limit.graph.once(_is_infinite, limit) for limit in (low, high))
        self.bounded = (self.open_below | self.open_above).always(0)

    def support(self) -> tuple[Node, Node]:
        return self.low, self.high

    def logpdf(self, x: Node) -> Node:
        return where(_between(x, self.low, self.high), 0, -math.inf)

    def from_normal(self, z: Node) -> Node:
        x = self._by_range(
            lambda: FAMILIES["uniform"].from_normal(z, self.low, self.high),
            lambda: self.low + exp(_stretch(z, 3)[0]),
            lambda: self.high - exp(-_stretch(z, 3)[0]),
            lambda: _stretch(z, 2)[0].apply("sinh"),
        )
        return _strictly_inside(x, self.low, self.high)

    def quantile(self, u: Node) -> Node:
        if not self.bounded:
            return super().quantile(u)
        return _strictly_inside(self.low + (self.high - self.low) * u, self.low, self.high)

    def draw(self, name: str) -> Node:
        return self.quantile(self.sampler(name, "unit")) if self.bounded else super().draw(name)

    def log_jacobian(self, z: Node | None) -> Node:
        """Element by element, log(dx / du) at the normal `z` that gave x; a bounded interval needs no `z`."""
        width = self.high - self.low
        log_width = where(width < math.inf, log(width.apply("maximum", 0)), math.nan)
        if self.bounded or z is None:
            return width.graph.broadcast(log_width, self.shape)
        return self._by_range(
            lambda: width.graph.broadcast(log_width, self.shape),
            lambda: _stretch(z, 3)[1] + _stretch(z, 3)[0],
            lambda: _stretch(z, 3)[1] - _stretch(z, 3)[0],
            lambda: _stretch(z, 2)[1] + log(_stretch(z, 2)[0].apply("cosh")),
        )

    def _by_range(self, *rules: Callable[[], Node]) -> Node:
        """For each element, the rule for a range that is bounded, open above, open below or open both ways."""
        kinds = np.asarray((self.open_above + 2 * self.open_below).value)
        first, *others = np.unique(kinds).astype(int)
        result = rules[first]()
        for kind in others:
            result = where(result.graph.constant(kinds == kind), rules[kind](), result)
        return result


def _is_finite(constant: Node) -> bool:
    return bool(np.isfinite(np.asarray(constant.value)).all())


def _is_infinite(limit: Node) -> Node:
    parts = limit.args if limit.op == "stack" else (limit,)
    flags = np.array([np.isinf(part.value) if part.value is not None else False for part in parts])
    return limit.graph.constant(flags if limit.op == "stack" else flags[0])


def _stretch(z: Node, centre_slope: float) -> tuple[Node, Node]:
    """g(z), and log(g'(z) / φ(z))."""
    z = z.apply("clip", -FARTHEST_NORMAL, FARTHEST_NORMAL)
    half_square = z.apply("square") / 2
    root = (half_square / 2 + centre_slope * centre_slope).apply("sqrt")
    return z * root, log((half_square + centre_slope * centre_slope) / root) + half_square + LOG_ROOT_TWO_PI


# Each measure's parameter names and constructor.
MEASURES: dict[str, tuple[tuple[str, ...], Callable[..., Distribution]]] = {
    **{name: (tuple(family.parameters), partial(Univariate, name)) for name, family in FAMILIES.items()},
    "choice": (("values", "probs"), Choice),
    "mvnormal": (("mean", "cov"), MultivariateNormal),
    "interval": (("a", "b"), Interval),
}
