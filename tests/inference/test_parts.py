"""The core's parts on their own: targets with values alone, the optimiser, kernels, and pilots as chunks."""

import math
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from tests.inference.test_respelling import LINE, density, integral
from tests.support import assert_close, fold_job, run_job
from workers.core.fold import Fold
from workers.inference import kernels, rounds
from workers.inference.kernels import CrankNicolson, Independence, Kernel, MixtureKernel, RandomWalk, tuning_factor
from workers.inference.mixture import Defensive, Mixture
from workers.inference.modes import ModeSettings
from workers.inference.search import SearchSettings, complete, follow
from workers.kinds import parse_job
from workers.limits import Limits
from workers.methods.pilots import density as density_pilot
from workers.stats.stop import Stop
from workers.targets.optimiser import Effort, maximise
from workers.targets.target import Normal, Target, Tempered

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


class BlackBox(Target):
    """exp(`function`) × the standard normal density, for a function of which only values are known."""

    def __init__(self, function, dimension, cost):
        super().__init__(Normal(dimension), cost)
        self.function = function

    def log_likelihood(self, located, strict):
        logs = self.function(located.values["z"])
        return np.where(logs < np.inf, logs, -np.inf)


class Langevin(Kernel):
    """The example of docs/architecture.md."""

    step: float = 0.1

    def propose(self, density, particles, rng):
        def centre(points):
            return points + self.step**2 / 2 * density.gradient(points)

        x, noise = particles.points, rng.standard_normal(particles.points.shape)
        y = centre(x) + self.step * noise
        back = (x - centre(y)) / self.step
        return density.target.evaluate(y), (noise**2 - back**2).sum(axis=0) / 2

    def tuned(self, acceptance):
        return replace(self, step=self.step * tuning_factor(acceptance, 0.57))


class Stuck(MixtureKernel):
    def sweeps(self, density, particles, rng, tuning=False):
        while True:
            yield kernels.Sweep(particles, self, 0.0)


def test_a_search_needs_only_values():
    def bumps(z):
        return np.logaddexp(-50 * ((z - 2) ** 2).sum(axis=0) + 8, -200 * ((z + 1) ** 2).sum(axis=0) + 5)

    target, rng = BlackBox(bumps, 3, cost=50), np.random.default_rng(1)
    mass = complete(target, follow(target, SearchSettings(), rng), SearchSettings(), ModeSettings(), rng)
    sample = mass.mixture.sample(target, 20_000, rng)
    exact = sum(math.exp(c - 3 * m**2 * k / (1 + 2 * k)) * (1 + 2 * k) ** -1.5 for k, m, c in ((50, 2, 8), (200, 1, 5)))
    assert sample.efficiency > 0.2
    assert sample.weights.log_mean == pytest.approx(math.log(exact), abs=4 / math.sqrt(sample.weights.ess))
    assert math.log(exact) - 0.2 < sample.weights.log_mean_bound < math.log(exact)


def test_exact_gradients_and_differences_climb_to_the_same_summits():
    job = density(
        "posterior", {"x": "interval(-inf, inf, size=2)"}, log_density="-100 * (x[1] - x[0]^2)^2 - (1 - x[0])^2"
    )
    target = parse_job(job).problem(Limits()).model.targets[0]
    blind = BlackBox(lambda z: target.value(z) + (z**2).sum(axis=0) / 2, 2, cost=50)
    starts = np.random.default_rng(1).normal(0, 3, (2, 20))
    np.testing.assert_allclose(blind.gradient(starts), target.gradient(starts), rtol=1e-5)
    for function in (target, blind):
        np.testing.assert_allclose(maximise(function, starts, Effort(300, 1e-14))[0], 1, atol=1e-3)


@pytest.mark.parametrize("method", ["latent", "centred"])
def test_a_transform_finds_the_coordinates_of_values(method):
    variables = {"a": "gamma(2, 1)", "b": "interval(0, a)", "c": "mvnormal([b, a], [[2, 1], [1, 2]])"}
    transform = (
        parse_job(density("posterior", variables)).problem(Limits()).model.targets[method == "centred"].transform
    )
    points = transform.draw(20, np.random.default_rng(1))
    np.testing.assert_allclose(transform.coordinates(transform.locate(points)[0].values), points, atol=1e-8)


WIDE = replace(Mixture.standard(4).widened(0.9), degrees=5.0)


@pytest.mark.parametrize(
    "kernel",
    [
        Independence(Defensive(WIDE)),
        RandomWalk(WIDE),
        MixtureKernel(WIDE),
        CrankNicolson(np.full(4, 0.5)),
        Langevin(0.7),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_every_kernel_moves_and_keeps_its_density(kernel):
    # At inverse temperature 1/2 this is N(1/2, 1/2) on each axis.
    target, rng, size = BlackBox(lambda z: -((z - 1) ** 2).sum(axis=0), 4, cost=10), np.random.default_rng(1), 4000
    start = target.evaluate(rng.normal(0.5, math.sqrt(0.5), (4, size)))
    points = next(islice(kernel.sweeps(Tempered(target, 0.5), start, rng), 30, None)).particles.points
    assert abs(points.mean() - 0.5) < 4 * math.sqrt(0.5 / points.size)
    assert abs(points.var() - 0.5) < 4 * math.sqrt(0.5 / points.size)
    assert np.corrcoef(points.ravel(), start.points.ravel())[0, 1] < 0.5


def test_a_new_kernel_is_chosen_where_it_mixes_better(monkeypatch):
    monkeypatch.setattr(
        density_pilot, "density_kernels", lambda d: (Stuck(kernels.density_kernels(d)[0].mixture), Langevin())
    )
    job = density(
        "partition_function", {"x": "normal(0, 1, size=2)"}, log_density="-4 * sum(x^2)", stop={"rel_error": 0.03}
    )
    fold, result = fold_job({**job, "method": "smc"})
    assert_close(result, {"log_z": -math.log(9)})
    assert {type(moves.kernel) for moves in fold.state.phase.fit.ladder.tunings if moves} == {Langevin}


@pytest.mark.parametrize(
    ("job", "exact"),
    [
        (density("partition_function", {"x": "normal(0, 1)"}, log_density="-4 * x^2"), {"log_z": -math.log(3)}),
        (integral("exp(-x^2) + exp(-(x - 90)^2)"), {"integral": 2 * math.sqrt(math.pi)}),
        (
            {"kind": "rare_event", "variables": {"x": "cauchy(0, 1)"}, "event": "abs(x) > 1e4"},
            {"probability": 2e-4 / math.pi},
        ),
    ],
    ids=["density", "integral", "event"],
)
def test_a_costly_pilot_is_shared_in_short_chunks_that_say_what_they_do(monkeypatch, job, exact):
    for module in (rounds, density_pilot):
        monkeypatch.setattr(module, "CHUNK", 1e6)
    spec, stages, widest = parse_job({**job, "stop": {"rel_error": 0.01}}), set(), 0
    fold = Fold(spec.problem(Limits()), spec.stop)
    while not fold.stop_reason():
        if isinstance(fold.state.phase, rounds.Round):
            stages.add(fold.stage)
            widest = max(widest, fold.state.phase.length(fold.problem.model))
        chunk = fold.plan()
        fold.add(chunk, chunk.run(fold.problem, 1))
    assert widest > 1
    assert len(stages) > 1
    assert_close(fold.result(0, 0, 0, "rel_error"), exact)


@pytest.mark.parametrize(
    ("job", "before", "after"),
    [
        (integral({"a": "x^2", "b": "x > 5"}, "normal(0, 1)"), {"samples": 5000}, {"rel_error": 3e-3, "on": "b"}),
        (
            {
                "kind": "optimize",
                "variables": {"x": "interval(0, 1, size=3)"},
                "minimize": "sum(floor(x * 1e6) * 7919.7713 % 1)",
                "method": {"name": "tempering", "particles": 50},
            },
            {"abs_error": 3},
            {"abs_error": 1e-9, "samples": 450},
        ),
    ],
    ids=["integral", "optimize"],
)
def test_an_extended_job_matches_one_that_had_the_new_rule(job, before, after):
    fold, _ = fold_job({**job, "stop": before})
    fold.extend(Stop.model_validate(after))
    while not fold.stop_reason():
        chunk = fold.plan()
        fold.add(chunk, chunk.run(fold.problem, 1))
    direct = run_job({**job, "stop": after})
    assert (fold.samples, fold.verdict.estimates) == (direct.samples, direct.estimates)


@pytest.mark.parametrize(
    ("variables", "integrand"), [(LINE, "exp(-(x - 1e3)^2)"), ("interval(0, 1, size=5)", "sum(x^2) < 1")]
)
def test_draws_show_where_an_integral_comes_from(variables, integrand):
    fold, result = fold_job(integral(integrand, variables))
    draws = {name: np.array(column, float) for name, column in fold.tables()["draws"].items()}
    terms = np.nan_to_num(np.exp(draws["log_contribution"]))
    np.testing.assert_allclose(terms, np.exp(draws["log_weight"]) * draws["integral"], rtol=1e-9, atol=1e-200)
    assert terms.sum() ** 2 / (terms @ terms) > 1400
    assert terms.mean() == pytest.approx(result.estimates["integral"].value, rel=0.1)
