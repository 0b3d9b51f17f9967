"""The log likelihood of observed data, with nulls skipped."""

import math
from collections.abc import Mapping

import numpy as np

from workers.errors import SpecError
from workers.language.distributions import Distribution, Interval, MultivariateNormal, Univariate
from workers.language.functions import fold, matmul, stack, subscript, where
from workers.language.graph import ExpressionError, Node, Varies, common_shape, describe
from workers.language.operations.arrays import transpose
from workers.language.passes.sums import total
from workers.language.scope import Expression, Scope, Text, child_pointer, suggestion
from workers.language.syntax import mistake, shorten


def log_likelihoods(scope: Scope, observe: Mapping[str, Text], pointer: str) -> list[Expression]:
    """One number for each entry: of all its data or, in a scope with time, of element `t`."""
    expressions = []
    for name in sorted(observe):
        at = child_pointer(pointer, name)
        if name not in scope.job.data:
            raise SpecError(at, f"{shorten(name)} is not in data{suggestion(name, scope.job.data)}")
        distribution, observed = scope.distribution(observe[name], at), scope.data(name)
        try:
            _check_possible(distribution, observed, name)
            if scope.timed:
                observed = subscript(observed, scope.graph.input("t", (), Varies.BY_CALL))
            has_nulls = bool(np.isnan(np.asarray(scope.data(name).value)).any())
            expressions.append(Expression(_score(distribution, observed, has_nulls), str(observe[name]), at))
        except ExpressionError as error:
            raise mistake(at, 1, str(error)) from None
    return expressions


def _check_possible(distribution: Distribution, observed: Node, name: str) -> None:
    if isinstance(distribution, Interval):
        raise ExpressionError("data cannot be observed from an interval; use uniform")
    if isinstance(distribution, Univariate) and all(not end.shape for end in distribution.support()):
        inside = distribution.contains(observed).value
        if inside is not None and (inside == 0).any():
            value = np.asarray(observed.value)[inside == 0][0]
            raise ExpressionError(f"{shorten(name)} holds {value:g}, which {distribution.name} cannot produce")


def _score(distribution: Distribution, observed: Node, has_nulls: bool) -> Node:
    if math.prod(common_shape([observed.shape, distribution.shape])) != observed.size:
        raise ExpressionError(f"the data is {describe(observed.shape)}, but this is {describe(distribution.shape)}")
    if not has_nulls:
        return total(distribution.logpdf(observed))
    if isinstance(distribution, MultivariateNormal):
        return _score_marginals(distribution, observed)
    if isinstance(distribution, Univariate) and observed.value is not None and len(observed.shape) == 1:
        present = observed.graph.constant(np.flatnonzero(~np.isnan(observed.value)))
        if not present.size:
            return observed.graph.node(0)
        parameters = [subscript(p, present) if p.size > 1 else p for p in distribution.parameters]
        return total(Univariate(distribution.name, *parameters).logpdf(subscript(observed, present)))
    return fold("sum", where(observed.apply("isnan"), 0, distribution.logpdf(observed)))


def _score_marginals(normal: MultivariateNormal, observed: Node) -> Node:
    """Missing coordinates are replaced by independent standard normals at zero, whose density is then removed."""
    graph = observed.graph
    if observed.value is not None and len(observed.shape) == 2:
        patterns, groups = np.unique(np.isnan(observed.value), axis=0, return_inverse=True)
        if len(patterns) > 64:
            raise ExpressionError("the rows of this data have over 64 different patterns of nulls")
        parts = [(graph.constant(observed.value[groups == i]), graph.constant(p)) for i, p in enumerate(patterns)]
    else:
        parts = [(observed, observed.apply("isnan"))]
    score = graph.node(0)
    for rows, missing in parts:
        present = stack([1 - missing])
        cov = normal.cov * matmul(transpose(present), present) + graph.constant(np.eye(missing.size)) * missing
        filled = MultivariateNormal(where(missing, 0, normal.mean), cov).logpdf(where(missing, 0, rows))
        score += fold("sum", filled + fold("sum", missing) * (math.log(2 * math.pi) / 2))
    return score
