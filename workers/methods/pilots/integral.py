"""The pilot of an integral: probe for divergence and search for the mass, before maps are trained on it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from workers.core import cost
from workers.core.phase import Phase
from workers.inference import poles
from workers.inference.mixture import Mixture
from workers.inference.rounds import Round
from workers.inference.search import Mass, carry_mixture, complete, evenly_blended, follow, refit
from workers.inference.tails import LostMass
from workers.methods.integrals.exploration import (
    PILOT,
    Exploration,
    IntegralPlan,
    IntegralStage,
    sample_cost,
)
from workers.methods.integrals.maps import Map, Terms, Witnesses
from workers.methods.integrals.training import training
from workers.targets.integrand import Integrand
from workers.targets.transforms import Natural


def integral_pilot(model: Integrand, plan: IntegralPlan, clues: Sequence[Witnesses] = ()) -> Round[Integrand]:
    """`clues` are points from an earlier run, which this pilot must not forget."""
    lost = LostMass.at("", np.full(len(model.rows), -np.inf))
    maps = (Map(),) if plan.family in ("auto", "none") else ()
    return _Search(Exploration(plan, lost, Mixture.standard(model.space.dimension), tuple(clues), maps=maps))


class _Search(IntegralStage):
    """Follows each row that no sample yet covers to the bulk of its mass."""

    def stage(self, model: Integrand) -> str:
        return "searching for the integrand's mass"

    def cost(self, model: Integrand) -> float:
        return 12 * self.batch_cost(model)

    def learn(self, model: Integrand, parts: Sequence[Any], rng: np.random.Generator) -> Phase[Integrand, Any]:
        found, plan, settings = self.found, self.found.plan, self.search_settings(model)
        first = found.sample(model, found.latent, rng)
        found = found.keeping(found.latent, first).probed(model, first, rng)
        if found.lost.diverges:
            return plan.after(model, found)
        rows = list(dict.fromkeys([plan.row, *range(min(len(model.rows), PILOT.searched_rows))]))
        scales, masses = dict(zip(rows, first.log_scales[rows].tolist(), strict=True)), list[Mass]()
        covered = first.row_efficiencies >= PILOT.covered
        poor = not covered.all()
        standard = Mass(Mixture.standard(model.space.dimension), 0.0, first.points)
        searched = model.space.dimension <= PILOT.searched_dimensions[plan.level] or plan.family == "mixture"
        if searched and covered[rows].any():
            masses.append(replace(standard, mixture=refit(standard.mixture, first, 4, rng) or standard.mixture))
        settings = replace(settings, budget=settings.budget / min(4, max(1, int((~covered[rows]).sum()))))
        for row in (row for row in rows if searched and not covered[row]):
            other = model.target({row: 0.0}, natural=True) if Natural.suits(model.space) else None
            if (mass := follow(model.target({row: 0.0}), settings, rng, other)).log_z > -math.inf:
                masses.append(mass)
                sample = found.sample(model, mass.mixture, rng, mass.moved)
                found = found.keeping(mass.mixture, sample)
                for shown in np.flatnonzero((sample.row_efficiencies >= PILOT.covered) & ~covered).tolist():
                    covered[shown], scales[shown] = True, sample.log_scales[shown]
                scales[row] = mass.log_z
        mass = _joined(model, masses) if masses else replace(standard, seen=first.points[:, :0])
        found = replace(found, mass=mass, scattered=len(masses) > 1 or mass.moved, poorly_probed=poor)
        return _Completion(found, tuple((row, float(scales[row])) for row in rows), searched)


def _joined(model: Integrand, masses: Sequence[Mass]) -> Mass:
    """In natural coordinates if any of them needs those."""
    moved, latent, natural = any(mass.moved for mass in masses), model.transform(False), model.transform(True)
    mixtures = [m.mixture if m.moved == moved else carry_mixture(m.mixture, latent, natural) for m in masses]
    seen = [m.seen if m.moved == moved else latent.values(m.seen) for m in masses[:3]]
    return Mass(evenly_blended(mixtures), 0.0, np.hstack(seen), moved)


class _Completion(IntegralStage):
    """Looks for the modes and the poles that following passed by."""

    log_scales: tuple[tuple[int, float], ...]
    """Rows, each with the log of its absolute integral so far."""
    searched: bool

    def stage(self, model: Integrand) -> str:
        return "looking for further peaks"

    def cost(self, model: Integrand) -> float:
        return 15 * self.batch_cost(model)

    def learn(self, model: Integrand, parts: Sequence[Any], rng: np.random.Generator) -> Phase[Integrand, Any]:
        found, settings, mass = self.found, self.search_settings(model), self.found.mass
        assert mass
        seen = {row: log_scale for row, log_scale in self.log_scales if log_scale > -math.inf}
        groups = [seen, *({row: 0.0} for row, _ in self.log_scales if row not in seen)][not seen :][:4]
        for group in groups:
            target = model.target(group, mass.moved)
            log_z = mass.mixture.sample(target, settings.batch, rng, strict=False).weights.log_mean
            after = complete(target, replace(mass, log_z=log_z), settings, PILOT.modes, rng)
            if log_z == -math.inf and after.log_z > log_z and (seen or mass.modes):  # It may serve other rows.
                after = replace(after, mixture=mass.mixture.blended(after.mixture, 0.5))
            mass = replace(after, unsettled=mass.unsettled or after.unsettled)
        if added := bool(mass.modes):
            found = found.keeping(mass.mixture, found.sample(model, mass.mixture.in_slots(), rng, mass.moved))
            summits = np.array([mode.centre for mode in mass.modes]).T
            log_densities = -np.array([mode.log_volume for mode in mass.modes]) - len(summits) * math.log(math.tau) / 2
            modes = Witnesses.standing_for(Terms.of(model, mass.moved, summits, summits, log_densities), 1, True)
            found = replace(found, witnesses=(*found.witnesses, modes))
        if pole := self._pole(model, found, rng):
            found = replace(found, lost=found.lost.beside(pole.lost))
            if nested := pole.mixture:
                found, added = found.keeping(nested, found.sample(model, nested, rng)), True
                nested = carry_mixture(nested, model.transform(False), model.transform(True)) if mass.moved else nested
                mass = replace(mass, mixture=mass.mixture.blended(nested, 0.5))
        if found.lost.diverges:
            return found.plan.after(model, found)
        mass = replace(mass, seen=mass.seen[:, :0])
        found = replace(found, mass=mass if added or self.searched else None, scattered=found.scattered or added)
        return training(model, found, rng)

    def _pole(self, model: Integrand, found: Exploration, rng: np.random.Generator) -> poles.Pole | None:
        dimension = model.space.dimension
        if not model.may_have_poles or dimension > poles.MOST_DIMENSIONS:
            return None
        if 3000 * dimension * sample_cost(model) > PILOT.search_budget * cost.FULL_CHUNK:
            return None
        for proposal in (Mixture.standard(dimension), found.latent):
            sample = found.sample(model, proposal, rng)
            start = sample.points[:, (sample.log_weights + sample.log_density).argmax()]
            if pole := poles.find_pole(model.transform(False), model.log_heights, start, rng):
                return pole
        return None
