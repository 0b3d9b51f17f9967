"""What a user is told who writes a distribution as another library does."""

import re

import pytest

from workers.errors import SpecError
from workers.language import Scope
from workers.language.distributions import MEASURES, dialects
from workers.language.distributions.catalogue import ABOUT
from workers.language.reference import describe
from workers.targets.space import Space


def message(text, formulas=False):
    with pytest.raises(SpecError) as refusal:
        Space(Scope.of(), {"x": text}, formulas=formulas)
    return str(refusal.value)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("inv_gamma", "write inverse_gamma(shape, scale)"),
        ("InverseGamma", "write inverse_gamma(shape, scale)"),
        ("neg_binomial", "alpha / beta"),
        ("genextreme", "c is −shape"),
        ("geom", "count trials from 1"),
        ("lognorm", "its scale is exp(mu)"),
        ("TruncatedNormal", "truncated(normal(mean, sd), low, high)"),
        ("dnorm", "pdf(x, normal(mean, sd)), or normal(mean, sd) alone as a distribution"),
        ("rexp", "write exponential(rate)"),
        ("normal_lccdf", "logsf(x, normal(mean, sd))"),
        ("bernouli", "did you mean 'bernoulli'"),
    ],
)
def test_another_librarys_name_is_named_and_translated(name, advice):
    for formulas in (False, True):
        said = message(f"{name}(1, 2)", formulas)
        assert f"'{name}'" in said
        assert advice in said


@pytest.mark.parametrize(
    "name",
    "skew_normal log_logistic logit_normal betaprime gumbel_l weibull_max gengamma genpareto hypergeom wishart "  # noqa: SIM905
    "inv_gaussian half_logistic discrete_weibull ordered_logistic pareto_type_2 lomax powernorm".split(),
)
def test_a_distribution_that_is_not_here_gets_no_neighbour(name):
    assert message(f"{name}(1, 2)").endswith(
        f"'{name}'; for one that is not built in, use an interval and a log_density"
    )


def test_a_wrong_keyword_is_not_taken_for_a_similar_one():
    said = message("gamma(2, scale=3)")
    assert "did you mean" not in said
    assert "the scale, 1 / rate" in said


def test_all_advice_uses_only_names_of_the_language():
    known = {entry["name"] for entries in describe().values() for entry in entries}
    assert {*dialects._SAME, *dialects._DIFFERENCES} <= known
    assert {name for form in dialects._REWRITTEN.values() for name in re.findall(r"(\w+)\(", form)} <= known


def test_every_distribution_has_help():
    assert set(ABOUT) == set(MEASURES)
