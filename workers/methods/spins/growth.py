"""`sis` for spins: place them one at a time, each from its law given those placed and the next ring of neighbours.

With pₖ the law of site k given its placed neighbours and the field, site i takes colour c with probability
qᵢ(c) ∝ pᵢ(c) Πₖ (1 − pₖ(c) + pₖ(c) e^(beta Jᵢₖ)), over its unplaced neighbours k. The weight exp(−beta H) / Πqᵢ has
mean Z (Liu 2001, Monte Carlo Strategies in Scientific Computing). Without loops or a field it is Z exactly.
"""

import math

import numpy as np
import scipy

from workers.arrays import Floats, Ints
from workers.compiled import compiled, inlined, kernel_seed, random_unit
from workers.core.phase import Phase, chunk_size
from workers.methods.spins.summary import OBSERVABLES, allow_for_unseen, bounded, spin_draws
from workers.report import Report
from workers.stats.draws import draw_limit
from workers.stats.findings import Findings
from workers.stats.tally import Tally
from workers.targets.spins import Colors, Graph, SpinSystem

# Only the proposal is bounded by these: they keep every colour possible, and every product finite.
STRONGEST_PULL, LEAST_CHANCE = 36.0, 1e-100


@inlined
def _normalise(laws: Floats, site: int) -> None:
    total = 0.0
    for color in range(laws.shape[1]):
        total += laws[site, color]
    for color in range(laws.shape[1]):
        laws[site, color] = max(laws[site, color] * (1 / total), LEAST_CHANCE)


@compiled
def _grow(spins: Colors, given: bool, graph: Graph, order: Ints, beta: float, state: np.uint64) -> Floats:
    """Fill `spins` (n, sites), or only score them if `given`. Gives log q, energy and majority, shape (3, n)."""
    starts, neighbours, couplings, field, colors, _, _ = graph
    factors = np.empty(len(couplings))
    for edge in range(len(couplings)):
        factors[edge] = math.exp(min(max(beta * couplings[edge], -STRONGEST_PULL), STRONGEST_PULL))
    tilt = 1 / (1 + math.exp(-min(max(beta * field, -STRONGEST_PULL), STRONGEST_PULL)))
    laws, placed, counts = np.empty((len(order), colors)), np.empty(len(order), np.bool_), np.empty(colors)
    results = np.empty((3, len(spins)))
    for sample in range(len(spins)):
        laws[:], placed[:], counts[:] = 1 / colors, False, 0
        if field != 0:
            laws[:, 0], laws[:, 1] = 1 - tilt, tilt
        energy, chance, log_chance = 0.0, 1.0, 0.0
        for site in order:
            for edge in range(starts[site], starts[site + 1]):
                if not placed[neighbours[edge]]:
                    for color in range(colors):
                        alike = laws[neighbours[edge], color]
                        laws[site, color] *= max(1 - alike, 0.0) + alike * factors[edge]
                    _normalise(laws, site)
            if not given:
                state, unit = random_unit(state)
                spins[sample, site] = 0
                for color in range(colors - 1):
                    unit -= laws[site, color]
                    spins[sample, site] += unit >= 0
            own = spins[sample, site]
            placed[site] = True
            counts[own] += 1
            energy -= field * own
            chance *= laws[site, own]
            if chance < LEAST_CHANCE:
                chance, log_chance = 1.0, log_chance + math.log(chance)
            for edge in range(starts[site], starts[site + 1]):
                other = neighbours[edge]
                if placed[other]:
                    energy -= couplings[edge] * (spins[sample, other] == own)
                else:
                    laws[other, own] *= factors[edge]
                    _normalise(laws, other)
        results[0, sample], results[1, sample] = log_chance + math.log(chance), energy
        results[2, sample] = counts.max()
    return results


def weigh(
    system: SpinSystem, spins: Colors, coldness: float, rng: np.random.Generator | None
) -> tuple[Floats, Floats, Floats]:
    """Log weights, energies and majorities of `spins`, which are first drawn in place if there is a generator.
    `coldness` is the proposal's beta, in kernel units."""
    # Breadth first, so that the placed sites stay connected; a grid's own order already is.
    order = (
        np.arange(system.sites)
        if len(system.shape) > 1
        else scipy.sparse.csgraph.reverse_cuthill_mckee(system.matrix, True)[::-1]
    )
    seed = kernel_seed(rng) if rng else np.uint64(0)
    log_chances, energies, majorities = _grow(spins, rng is None, system.graph, order.astype(np.uint32), coldness, seed)
    return -system.coldness * (energies + system.offset) - log_chances, energies, majorities


def growth_nanoseconds(system: SpinSystem) -> float:
    return (4.0 * system.sites + 2.0 * len(system.graph.neighbours)) * system.colors + 60


class Growth(Phase[SpinSystem, Findings]):
    nanoseconds: float
    coldness: float
    """The proposal's; under the model's where greed would lead it astray."""
    exact: bool
    """Whether the proposal is known to be the target."""
    rare_flips: bool
    log_typical_weight: float
    """The log mean weight of configurations that annealing found. It estimates log(E w² / Z) from the target's
    side, and so sees states that matter but that the proposal all but never draws."""

    def size(self, model: SpinSystem, position: int, room: int | None) -> int:
        return chunk_size(position, self.nanoseconds, room)

    def run(self, model: SpinSystem, position: int, size: int, rng: np.random.Generator) -> Findings:
        spins, shown = np.empty((size, model.sites), np.uint8), slice(draw_limit(model.sites))
        logs, energies, majorities = weigh(model, spins, self.coldness, rng)
        tally = Tally.of(logs, np.stack([model.energy(energies), model.abs_magnetization(majorities)]))
        return Findings(tally, draws=spin_draws(model, spins[shown], energies[shown], logs[shown]))

    def report(self, model: SpinSystem, tally: Findings) -> Report:
        advice = "Use the method 'smc'."
        allowed = allow_for_unseen(model, tally.tally, tally.tally.ess, weights_step=self.rare_flips and not self.exact)
        report = bounded(allowed.report("sis", OBSERVABLES, advice), allowed, advice)
        log_z = report.estimates["log_z"].value
        if log_z is not None and self.log_typical_weight - log_z > math.log(max(tally.count / 25, 2)):
            message = f"Annealing found states of great weight that these samples would seldom reach. {advice}"
            return report.doubting("missed_states", message)
        return report
