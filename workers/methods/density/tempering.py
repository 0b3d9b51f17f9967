"""AIS and SMC on a density, along the ladder and with the moves that a survey froze."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from workers.core.phase import FULL_CHUNK_NANOSECONDS, Phase, chunk_size
from workers.inference.replicates import Populations, Replicated, Replicates
from workers.inference.smc import final_population, run_smc
from workers.inference.tempering import Ladder, Tempering
from workers.methods.density.moves import MOST_SWEEPS, DensityTarget
from workers.methods.density.survey import Survey
from workers.methods.density.tally import density_report, tally_points, tally_population
from workers.report import Report
from workers.result import JobWarning
from workers.stats.estimates import half_width
from workers.stats.findings import Findings
from workers.targets.density import Cloud, Density

ADVICE = "Give a proposal near the mass, narrow the priors, or write the model so that its scales are alike."
MOST_NUMBERS = 4_000_000
LONGEST_POPULATION_NANOSECONDS = 5e9
FEWEST_VECTORISED = 256
"""With fewer particles, the cost of calling NumPy outweighs the arithmetic."""


def doubted(report: Report, survey: Survey, moved: bool) -> Report:
    """`report` with what the pilot knows against it. `moved` says that it rests on Markov moves."""
    log_z, reasons = report.estimates["log_z"], {}
    if log_z.value is not None and log_z.value + 3 * (log_z.std_error or 0) < survey.log_z_floor:
        reasons["missed_mass"] = (
            f"The pilot showed that log Z is at least {survey.log_z_floor:.6g}, so this run misses part of the mass. "
            + ("The method auto also samples narrow peaks that tempering passes by." if moved else ADVICE)
        )
    if moved and max(survey.sweeps_needed, default=0) > 5 * MOST_SWEEPS:
        reasons["stuck_chains"] = f"At some temperatures the particles hardly move. {ADVICE}"
    if survey.strained:
        reasons["out_of_range"] = (
            "Mass reaches to the edge of what float64 can hold: the density may be improper, or far in a prior's "
            f"tail. {ADVICE}"
        )
    return report.with_doubts(*(JobWarning(code=code, message=message) for code, message in reasons.items()))


def _tempering(model: Density, survey: Survey, ladder: Ladder) -> Tempering[Cloud]:
    return Tempering(DensityTarget(model.surfaces[survey.surface], survey.tries), ladder)


def _particle_cost(model: Density, survey: Survey, ladder: Ladder) -> float:
    surface = model.surfaces[survey.surface]
    moves = sum((m.sweeps + 0.5) * (surface.cost + m.mixture.cost + 80) for m in ladder.tunings if m)
    return moves + survey.tries * surface.cost + model.quantities_cost


def most_particles(model: Density, survey: Survey | None = None) -> int:
    tunings = survey.ladder.tunings if survey else ()
    components = max((len(moves.mixture.components) for moves in tunings if moves), default=1)
    return MOST_NUMBERS // (model.space.dimension + components + len(model.names) + 8)


class DensitySmc(Replicated[Density]):
    survey: Survey

    @staticmethod
    def after(model: Density, survey: Survey, particles: int | None) -> "DensitySmc":
        if particles:
            return DensitySmc(Populations.fixed(particles), survey)
        cost = _particle_cost(model, survey, survey.ladder)
        # Each rung adds about 2 / N to the variance of log Ẑ.
        first = max(FEWEST_VECTORISED, 12 * len(survey.ladder.tunings))
        largest = int(max(first, min(most_particles(model, survey), LONGEST_POPULATION_NANOSECONDS / cost)))
        usual = int(min(largest, max(2000, FULL_CHUNK_NANOSECONDS / cost)))
        return DensitySmc(Populations(first, 16, largest, usual), survey)

    def run(self, model: Density, position: int, size: int, rng: np.random.Generator) -> Replicates:
        ladder = self.survey.ladder
        log_z, means = np.full(len(ladder.powers), -np.inf), np.zeros((2, len(ladder.powers)))
        for rung, (cloud, weights) in enumerate(run_smc(_tempering(model, self.survey, ladder), size, rng, 1)):
            log_z[rung] = weights.log_mean
            means[0, rung] = weights.average(cloud.log_likelihood)
        means[1, -1] = means[0, -1] - means[0, -2]
        located, _ = model.surfaces[self.survey.surface].chart.locate(cloud.points)
        return tally_population(model, located.values, weights, rng, series=(log_z, means))

    def report(self, model: Density, tally: Replicates) -> Report:
        report = doubted(density_report(model, tally, "smc", ADVICE), self.survey, moved=True)
        # The last moves keep the target, so they change the mean log likelihood only if the particles lag behind it.
        columns = tally.levels.columns(["log_likelihood", "drift"])
        drift, error = columns["drift"][-1], columns["drift_std_error"][-1]
        # Resampling drops a state that is too light to keep one particle of all, which also moves the mean a little.
        slack = 20 / (report.ess or 1) + 1e-9 * abs(columns["log_likelihood"][-1])
        if abs(drift) > 2.3 * half_width(report.degrees) * error + slack:
            message = f"The particles were still drifting at the end of the ladder, so mass was missed. {ADVICE}"
            return report.doubting("still_drifting", message)
        return report

    def series(self, model: Density, tally: Replicates) -> Mapping[str, Any]:
        columns = {"power": self.survey.ladder.powers, **tally.levels.columns(["log_likelihood", "drift"])}
        del columns["drift"], columns["drift_std_error"]
        _, last = np.unique(columns["power"][::-1], return_index=True)  # the top rung comes twice
        return {name: column[::-1][last] for name, column in columns.items()}


class DensityAis(Phase[Density, Findings]):
    """Independent annealing runs. With no resampling the rungs' variances add up, so each rung is subdivided."""

    survey: Survey

    def _ladder(self) -> Ladder:
        coarse = self.survey.ladder
        rungs = len(coarse.tunings) - 1
        powers, tunings = [0.0], []
        for index in range(rungs):
            low, high = coarse.powers[index : index + 2]
            # Each part is nearer the rung's middle than its foot, and the lowest rung has no moves of its own.
            moves = coarse.tunings[index] or coarse.tunings[index + 1]
            parts = max(2, math.ceil(min(rungs, 30) * min(moves.sweeps_needed, 4) * 0.7))
            moves = replace(moves, sweeps_needed=moves.sweeps / 4)
            powers += list(np.geomspace(low, high, parts + 1)[1:] if low else np.linspace(0, high, parts + 1)[1:])
            tunings += [moves] * parts
        return Ladder(np.array(powers), (None, *tunings[1:])) if rungs else coarse

    def size(self, model: Density, position: int, room: int | None) -> int:
        size = max(FEWEST_VECTORISED, chunk_size(position, _particle_cost(model, self.survey, self._ladder()), None))
        return min(size, most_particles(model, self.survey), room or size)

    def run(self, model: Density, position: int, size: int, rng: np.random.Generator) -> Findings:
        cloud, weights = final_population(_tempering(model, self.survey, self._ladder()), size, rng, 0)
        located, _ = model.surfaces[self.survey.surface].chart.locate(cloud.points)
        return tally_points(model, located.values, weights.logs)

    def report(self, model: Density, tally: Findings) -> Report:
        return doubted(density_report(model, tally, "ais", f"Try the method smc. {ADVICE}"), self.survey, moved=True)
