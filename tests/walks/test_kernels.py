"""The shortcuts of the fastest growers: sums in place of single walks, shared noise, and strides drawn by lottery."""

import numpy as np
import pytest

from tests.support import assert_close, run_job
from tests.walks.enumeration import exact
from workers.methods.walks.anticipation import _even_strides
from workers.methods.walks.kernels import interleaved
from workers.methods.walks.kernels.tickets import lottery
from workers.methods.walks.tally import grow_batches
from workers.targets.lattices import LATTICES
from workers.targets.walks import Walks


def grown(walks, size, seed=1):
    return grow_batches(walks, interleaved.Interleaved(walks), size, 0, np.random.default_rng(seed))


@pytest.mark.parametrize(("lattice", "steps"), [("square", 40), ("cubic", 25), ("honeycomb", 2)])
def test_summing_the_ordinary_walks_changes_no_figure(lattice, steps, monkeypatch):
    walks = Walks(LATTICES[lattice], steps)
    summed = grown(walks, 200_000)
    monkeypatch.setattr(interleaved, "_bounds", lambda *_: interleaved.Bounds())
    listed = grown(walks, 200_000)
    assert summed.sums == listed.sums
    np.testing.assert_allclose(summed.distances.mean, listed.distances.mean)
    for ours, theirs in ((summed.z, listed.z), (summed.means, listed.means)):
        assert (ours.count, ours.tied) == (theirs.count, theirs.tied)
        np.testing.assert_allclose(ours.mean * np.exp(ours.log_unit), theirs.mean * np.exp(theirs.log_unit))
        if not ours.tied:
            np.testing.assert_allclose(ours.error / ours.mean, theirs.error / theirs.mean)
            largest = [np.sort(np.abs(each.influences[0]))[-1000:] for each in (ours, theirs)]
            np.testing.assert_allclose(*largest, rtol=1e-6)


def test_lanes_that_share_noise_scatter_as_independent_walks():
    walks, rng = Walks(LATTICES["square"], 12), np.random.default_rng(1)
    grower, scores = interleaved.Interleaved(walks), []
    answer = exact({"steps": 12}, ["mean_squared_extension"])["mean_squared_extension"]
    for _ in range(800):
        batch = grower(640, 0, rng)
        influences = np.exp(batch.log_weights) * (batch.extensions - answer)
        scores.append(influences.sum() / np.linalg.norm(influences))
    assert abs(np.var(scores) - 1) < 4 * np.sqrt(2 / len(scores))


def test_seven_free_exits_are_chosen_evenly():
    job = {"kind": "saw", "lattice": "king", "steps": 4, "method": "rosenbluth", "stop": {"samples": 2_000_000}}
    assert_close(run_job(job), exact(job, ["log_z", "mean_squared_extension"]))


@pytest.mark.parametrize("lattice", LATTICES)
def test_each_context_of_the_largest_guide_owns_its_tickets(lattice):
    walks = Walks(LATTICES[lattice], 1000)
    guide = _even_strides(walks)
    graph, values = guide.graph(walks), np.random.default_rng(1).integers(1, 256, len(guide.values), np.uint8)
    tables = lottery(graph, values.tobytes(), 0)
    assert np.unique(tables.owners).tolist() == list(range(len(values)))
    assert (graph.source[tables.owners] == np.arange(len(tables.owners)) >> int(tables.ticket_bits)).all()
    assert 4 * tables.ticket_bits <= 64, "one random word serves four strides"
