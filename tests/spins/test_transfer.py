import numpy as np
import pytest
from scipy.stats import chi2

from tests.spins.exact import by_transfer_matrix, enumerated, glass, hamiltonian, job
from tests.spins.test_multispin import system_of
from tests.support import assert_close, run_job
from workers.methods.spins.transfer import cheapest_order, sum_and_draw

MODELS = {
    "glass": {**glass(7, 0.6, 1), "field": [0.3, 0, -0.5, 0.2, 0, 0, 0.1], "beta": 0.4},
    "potts": {"shape": [2, 3], "colors": 3, "beta": -0.2},
    "pieces": {"sites": 6, "edges": [[0, 4, 1], [4, 2, -2], [1, 5, 0.5], [3, 3, 1]], "beta": 0.5},
    "one-site": {"shape": [1], "field": 1, "beta": 1},
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_the_sum_is_exact_and_draws_follow_the_boltzmann_law_in_any_order(model):
    system, rng, size = system_of(**model), np.random.default_rng(1), 100_000
    log_z, spins = sum_and_draw(system, rng.permutation(system.sites), size, rng)
    assert log_z == pytest.approx(enumerated(model)["log_z"], rel=1e-14)
    shape = [system.colors] * system.sites
    states = np.indices(shape).reshape(system.sites, -1).T
    expected = size * np.exp(
        -model["beta"] * hamiltonian(model, system.as_seen(states).reshape(states.shape).T) - log_z
    )
    seen = np.bincount(np.ravel_multi_index(spins, shape), minlength=len(states))
    assert chi2.sf(((seen - expected) ** 2 / expected).sum(), len(states) - 1) > 1e-4


def test_an_order_runs_along_the_long_side_and_refuses_what_would_not_fit():
    assert cheapest_order(system_of(shape=[6, 40], boundary="free", beta=1)).width == 7
    assert cheapest_order(system_of(shape=[40, 40], beta=1)) is None
    assert cheapest_order(system_of(shape=[6, 40], boundary="free", beta=100)) is None


def test_auto_sums_a_narrow_system_that_is_slow_to_anneal():
    model = {"shape": [150, 6], "boundary": "free", "coupling": -1, "field": 1.3, "beta": 2}
    result = run_job(job(**model))
    assert (result.method, result.diagnostics.transfer_width) == ("sis", 7)
    assert result.estimates["log_z"].std_error < 1e-10
    assert_close(result, by_transfer_matrix(model))
