"""The density of states of a set of walks: its tables, and the levels that it may have missed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from workers.arrays import Floats, Ints
from workers.methods.walks.kernels.flat_grower import Levels
from workers.stats.facts import Bias
from workers.stats.groups import Groups
from workers.stats.mean import exponentiate
from workers.stats.replicate_table import Table
from workers.stats.states import DensityOfStates, Ensemble, Unreached, table_betas
from workers.stats.tally import Tally
from workers.targets.walks import CONTACTS, HEAT_CAPACITY, VISITS, Walks

# If H tours hit a level and none the next, that one holds under 3 / H times as many walks, with 95% confidence.
_RULE_OF_THREE = 3.0


@dataclass(frozen=True)
class WalkStates:
    """What flat-histogram tours have found by level."""

    walks: Walks
    levels: Levels
    groups: Groups
    """Their rows of values are the `tally_rows` of the walks."""
    hits: Ints
    """By level, the tours that reached it."""
    guesses: Floats
    """The log counts that earlier phases found; −inf where they reached no walk."""

    @property
    def log_counts(self) -> Floats:
        return self._density.log_units

    @property
    def highest(self) -> int:
        return int(np.flatnonzero(self.hits)[-1])

    @property
    def by_group(self) -> Tally:
        """The groups as units, with their total weights and means under the model's own weights."""
        groups = self.groups
        factors, log_unit = exponentiate(
            groups.log_units + self.levels.coupling(self.walks) * np.arange(len(self.hits))
        )
        totals = np.einsum("grl,l->rg", groups.sums, factors)
        return Tally.of(np.log(totals[0] / groups.sizes) + log_unit, totals[1:] / totals[0], groups.sizes)

    def tables(self) -> dict[str, Table]:
        density, levels = self._with_unreached, np.arange(len(self.hits))
        curves = density.by_beta(table_betas(self.levels.coupling(self.walks), self.levels.betas))
        if not self.levels.by_visits:
            return {"states": density.states("contacts", levels), "by_beta": curves}
        columns = {name: column for name, column in curves.items() if name != "beta"}
        return {
            "states": density.states("wall_visits", levels),
            "by_wall": {"wall": curves["beta"], **columns},
            "by_beta": {"beta": [self.walks.beta], **{name: column[-1:] for name, column in columns.items()}},
        }

    def unreached_facts(self, advice: str) -> tuple[Bias, ...]:
        def sampled(ensemble: Ensemble) -> Mapping[str, Floats]:
            return {name: x for name, x in self._measure(ensemble).items() if name in self.walks.sampled}

        return replace(self._with_unreached, measure=sampled).unreached_facts(self.levels.coupling(self.walks), advice)

    def share_from(self, level: int) -> float:
        """The share of the model's weight that lies at `level` or above."""
        weights, _ = exponentiate(self.log_counts + self.levels.coupling(self.walks) * np.arange(len(self.hits)))
        return float(weights[level:].sum() / weights.sum())

    @cached_property
    def _density(self) -> DensityOfStates:
        """The means of the level itself, and the heat capacity, follow from the counts."""
        derived = (VISITS if self.levels.by_visits else CONTACTS, HEAT_CAPACITY)
        names = tuple(name for name in self.walks.sampled if name not in derived)
        rows = [0, *(1 + self.walks.sampled.index(name) for name in names)]
        groups = replace(self.groups, sums=self.groups.sums[:, rows])
        return DensityOfStates(groups, -np.arange(len(self.hits), dtype=float), names, self._measure)

    @property
    def _with_unreached(self) -> DensityOfStates:
        """Each level next to one that was reached may hold a few times the walks that one hit stood for there.

        A level that an earlier phase reached is known not to be empty.
        """
        by_hit = np.pad(self.log_counts - np.log(np.maximum(self.hits, 1)), 1, constant_values=-np.inf)
        most = np.maximum(by_hit[:-2], by_hit[2:]) + math.log(_RULE_OF_THREE)
        known = self.guesses > -np.inf
        most[known] = np.maximum(most, self.guesses)[known].clip(self._least_log_count)
        possible = np.flatnonzero((self.hits == 0) & (most >= self._least_log_count))
        return replace(self._density, unreached=tuple(Unreached(-float(level), most[level]) for level in possible))

    @property
    def _least_log_count(self) -> float:
        """Of any level that is not empty. In open space, each walk has its images under the lattice's symmetries."""
        walks = self.walks
        if walks.steps_are_alike:
            return math.log(walks.lattice.neighbours)
        table = walks.step_log_weights(self.levels.with_coupling(walks.couplings, 0.0))
        return walks.steps * float(table[table > -np.inf].min())

    def _measure(self, ensemble: Ensemble) -> Mapping[str, Floats]:
        means = {name: ensemble.mean(name) for name in self._density.names}
        zeros = dict.fromkeys(self.walks.vanishing, np.zeros_like(ensemble.log_z))
        if self.levels.by_visits:
            return means | zeros | {VISITS: -ensemble.energy}
        return means | zeros | {CONTACTS: -ensemble.energy, HEAT_CAPACITY: ensemble.heat_capacity}
