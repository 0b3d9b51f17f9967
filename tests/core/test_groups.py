"""Independent groups: the table `replicates`, and the reweighting of a density of states."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import gammaln, logsumexp

from tests.support import fold_job
from workers.stats.groups import Groups
from workers.stats.replicate_table import replicate_table
from workers.stats.states import DensityOfStates, Unreached
from workers.stats.tally import Tally
from workers.stats.verdict import judge

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
COINS = 30
HEADS = np.arange(COINS + 1.0)
LOG_COUNTS = gammaln(COINS + 1) - gammaln(HEADS + 1) - gammaln(COINS + 1 - HEADS)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(2, 60), st.data())
def test_groups_do_not_depend_on_where_the_units_were_split(count, data):
    cut, rng = data.draw(st.integers(1, count - 1)), np.random.default_rng(count)
    logs, values, sizes = 3 * rng.normal(size=(3, count)), rng.normal(size=(2, 3, count)), 1 + rng.random(count)
    logs[0, :cut] = -np.inf
    whole = Groups.of(8, logs, values, sizes)
    first, second = (Groups.of(8, logs[:, s], values[..., s], sizes[s]) for s in (slice(cut), slice(cut, None)))
    np.testing.assert_allclose(first.merge(second).sums, whole.sums, atol=1e-12)
    np.testing.assert_allclose(first.merge(second).sizes, whole.sizes)


def test_a_group_of_a_long_series_is_the_tally_of_its_own_units():
    rng = np.random.default_rng(1)
    logs, values = rng.normal(size=(5000, 40)), 1e200 * rng.normal(size=(1, 5000, 40))
    found = Tally.of(logs, values).group(3).columns(["x"])
    own = Tally.of(logs[:, 3::16], values[..., 3::16]).columns(["x"])
    for name in ("log_z", "x"):
        np.testing.assert_allclose(found[name][::-3], own[name][::-3])


CHAIN = {"initial": {"x": "normal(0, 1)"}, "transition": {"x": "normal(prev(x), 1)"}, "observe": {"y": "normal(x, 2)"}}
ISING = {"kind": "partition_function", "model": {"type": "ising", "shape": [4, 4], "beta": 0.4}}


@pytest.mark.parametrize(
    "job",
    [
        {"kind": "filter", **CHAIN, "data": {"y": [1, 0, 2, 3]}},
        {"kind": "filter", **CHAIN, "data": {"y": [1, 0, 2, 3]}, "method": "sis"},
        {"kind": "saw", "steps": 30, "method": "rosenbluth"},
        *({**ISING, "method": method} for method in ("ais", "smc", "sdwis")),
    ],
)
def test_replicates_scatter_as_the_error_of_the_series_says(job):
    tables = fold_job({**job, "stop": {"rel_error": 0.05}})[0].tables()
    series, replicates = tables["series"], tables["replicates"]
    assert list(replicates) == ["replicate", *series]
    assert replicates["replicate"] == np.repeat(np.arange(16), len(series["log_z"])).tolist()
    last = np.reshape(replicates["log_z"], (16, -1))[:, -1]
    assert abs(last.mean() - series["log_z"][-1]) < series["log_z_std_error"][-1]
    assert 0.5 < last.std(ddof=1) / replicates["log_z_std_error"][-1] < 1.6


def coins(seed, log_total=None, reached=COINS + 1, unreached=()):
    """Noisy counts of the ways to throw so many heads, each of which lowers the energy by 1."""
    noise = np.random.default_rng(seed).normal(0, 0.1, (COINS + 1, 96)).cumsum(axis=0)
    logs = LOG_COUNTS[:, None] + noise - 0.005 * (HEADS[:, None] + 1) + (0 if log_total is None else 700)
    logs[reached:] = -np.inf
    groups = Groups.of(32, logs, np.broadcast_to(HEADS[:, None] ** 2, (1, *logs.shape)))

    def measure(ensemble):
        return {"heat_capacity": ensemble.heat_capacity, "square": ensemble.mean("square"), "heads": -ensemble.energy}

    return DensityOfStates(groups, -HEADS, ("square",), measure, log_total, unreached)


@pytest.mark.parametrize("log_total", [None, COINS * math.log(2)])
def test_reweighted_errors_have_the_right_size(log_total):
    betas = np.array([-1.0, 0.5, 2.0])
    p = 1 / (1 + np.exp(-betas))
    variance = COINS * p * (1 - p)
    exact = {"log_z": COINS * np.log1p(np.exp(betas)), "heads": COINS * p, "heat_capacity": betas**2 * variance}
    exact["square"] = variance + (COINS * p) ** 2
    tables = [coins(seed, log_total).by_beta(betas) for seed in range(100)]
    for name, value in exact.items():
        scores = [(table[name] - value) / table[f"{name}_std_error"] for table in tables]
        assert 0.85 < np.sqrt(np.mean(np.square(scores))) < 1.2, name


def test_counts_add_up_to_the_known_total_and_replicates_to_the_whole():
    states = coins(1, log_total=COINS * math.log(2))
    table = states.states("heads", HEADS)
    assert logsumexp(table["log_count"]) == pytest.approx(COINS * math.log(2))
    assert (np.abs(table["log_count"] - LOG_COUNTS) < 4 * table["log_count_std_error"]).all()
    replicates = states.replicates(np.array([1.0]))
    assert replicates["log_z"].std() == pytest.approx(replicates["log_z_std_error"][0], rel=0.2)
    assert replicates["log_z"].mean() == pytest.approx(COINS * math.log1p(math.e), abs=0.1)


def test_an_unreached_level_counts_only_where_it_could_matter():
    states = coins(1, reached=COINS, unreached=(Unreached(-COINS, 0.0),))
    assert len(states.states("heads", HEADS)["heads"]) == COINS
    assert states.by_beta(np.array([0.5, 5.0]))["reliable"].tolist() == [True, False]
    assert judge(states.report("coins", 0.5, 96, "")).reliable
    assert [fault.code for fault in judge(states.report("coins", 5.0, 96, "")).faults] == ["missed_states"]


def test_groups_give_the_same_table_at_once_as_one_by_one():
    job = {"kind": "saw", "steps": 9, "beta": 0.4, "measure": ["heat_capacity"], "method": "rosenbluth"}
    fold, _ = fold_job({**job, "stop": {"samples": 3000}})
    phase, tally, _ = fold.state.reported
    with np.errstate(all="ignore"):
        apart, together = (
            replicate_table(lambda each: phase.series(fold.model, each), tally, at_once) for at_once in (False, True)
        )
    assert list(apart) == list(together)
    assert len(set(together["mean_squared_extension"][together["steps"] == 9])) == 16
    for name, column in apart.items():
        np.testing.assert_allclose(together[name], column, rtol=1e-12, err_msg=name)
