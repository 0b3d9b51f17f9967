"""A density of states, and the averages that it gives at any temperature.

Z(beta) = Σ g exp(−beta E) over levels of energy E that hold g states each, and a mean is the levels' own means
weighted by those terms (Ferrenberg and Swendsen 1988). Errors come from a jackknife over independent groups, which
allows for the correlation between levels. Arrays of results end with an axis that holds the value from all groups,
and then the value without each one.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from workers.arrays import Floats
from workers.report import Report
from workers.result import Code
from workers.stats.estimates import estimate, exponential
from workers.stats.facts import ALL, Bias, Exponential, PopulationAgreement
from workers.stats.groups import Groups
from workers.stats.mean import exponentiate
from workers.stats.replicate_table import Table, stacked
from workers.stats.verdict import VERDICT

GROUPS = VERDICT.degrees_to_stop + 2
BETA_ROWS = 101
_ROUNDING = 1e-13


class Ensemble:
    """The canonical distribution at each of `betas`. All results have the shape (betas, samples of the counts)."""

    def __init__(self, states: "DensityOfStates", betas: Floats, sums: Floats) -> None:
        self.beta, self._states, self._sums = betas[:, None], states, sums
        self._factors, log_scales = exponentiate(states.log_units - self.beta * states.energies)
        self._z = self._total(self._factors)
        self.log_z = np.log(self._z) + log_scales[:, None]

    def mean(self, name: str) -> Floats:
        """Of one of the rows that were tallied."""
        return self._total(self._factors, 1 + self._states.names.index(name)) / self._z

    @cached_property
    def energy(self) -> Floats:
        return self._total(self._factors * self._states.energies) / self._z

    @property
    def heat_capacity(self) -> Floats:
        """beta² × the variance of the energy."""
        centre = self.energy[:, :1]
        squares = self._total(self._factors * (self.beta * (self._states.energies - centre)) ** 2) / self._z
        return np.maximum(squares - (self.beta * (self.energy - centre)) ** 2, 0.0)

    def _total(self, factors: Floats, row: int = 0) -> Floats:
        # Unlike a BLAS product, this gives the same bits whatever the number of threads.
        return np.einsum("bl,sl->bs", factors, self._sums[:, row])


Measure = Callable[[Ensemble], Mapping[str, Floats]]
"""Gives the estimates other than `log_z`, by name."""


@dataclass(frozen=True)
class Unreached:
    """The next level beyond those that were reached, if it may exist, with the most states that it could hold."""

    energy: float
    log_count: float


@dataclass(frozen=True)
class Anchor:
    """A level whose count is known. Its misfit serves as a control variate for the others."""

    level: int
    log_count: float
    shares: Floats
    """For each level, about how much of the anchor's error in log count it shares. This affects only the variance."""


@dataclass(frozen=True)
class DensityOfStates:
    """The counts of states by level, from `groups` whose weights estimate them."""

    groups: Groups
    energies: Floats
    """Of each level, which has the weight exp(−beta × energy). For walks it is minus the contacts."""
    names: tuple[str, ...]
    """Of the groups' rows of values."""
    measure: Measure
    log_total: float | None = None
    """The log of the number of all states, where the weights give only the ratios of the counts."""
    unreached: tuple[Unreached, ...] = ()
    anchor: Anchor | None = None
    """Only beside a `log_total`."""

    @property
    def log_units(self) -> Floats:
        return self._jackknife[0]

    def states(self, key: str, levels: Any, names: Sequence[str] | None = None) -> Table:
        """The table `states`: a row for each level that was reached, with its entry of `levels` under `key`, and
        the means of `names`, by default all."""
        log_units, sums = self._jackknife
        reached = np.flatnonzero(log_units > -np.inf)
        sums = np.moveaxis(sums[..., reached], 0, -1)
        means = {name: sums[1 + self.names.index(name)] / sums[0] for name in names or self.names}
        counts = {"log_count": np.log(sums[0]) + log_units[reached, None]}
        return {key: np.asarray(levels)[reached], **_with_errors(counts | means)}

    def by_beta(self, betas: Floats) -> Table:
        """The table `by_beta`. A row is `reliable` if the groups agree there, and no unreached level could matter."""
        columns = _with_errors(self._evaluate(betas))
        reliable = self._agreement(betas) >= VERDICT.least_agreement
        if self.unreached:
            reliable &= self._shifts(betas)["log_z"] <= VERDICT.tolerated_bias * columns["log_z_std_error"]
        return {"beta": betas, **columns, "reliable": reliable}

    def replicates(self, betas: Floats) -> Table:
        """`by_beta` from each group alone."""
        groups = self.groups
        own = groups.sums * self._scales(groups.sums, groups.sizes)[:, None] / self._pooled_counts
        values = self._evaluate(betas, own)
        pooled = {"beta": betas, **_with_errors(self._evaluate(betas))}
        tables = ({"beta": betas, **{name: x[:, group] for name, x in values.items()}} for group in range(len(own)))
        return stacked(pooled, tables, groups.sizes)

    def report(self, method: str, beta: float, ess: float, advice: str) -> Report:
        """The estimates at one temperature. `ess` is the number of independent samples behind them."""
        betas, degrees = np.array([beta]), len(self.groups.sizes) - 1
        estimates = {
            name: estimate(x[0, 0].item(), _error(x).item(), degrees) for name, x in self._evaluate(betas).items()
        }
        estimates["z"] = exponential(estimates["log_z"])
        facts = (Exponential(("z",), "log_z"), PopulationAgreement(ALL, self._agreement(betas).item()))
        return Report(method, estimates, ess, degrees, facts=facts + self.unreached_facts(beta, advice), advice=advice)

    def unreached_facts(self, beta: float, advice: str) -> tuple[Bias, ...]:
        """How far the estimates at `beta` would move if the unreached levels held all that they could."""
        if not self.unreached:
            return ()
        shifts = self._shifts(np.array([beta]))
        message = f"Levels beyond those that were reached could hold enough states to matter at this beta. {advice}"
        return (Bias(tuple(shifts), Code.MISSED_STATES, message, np.concatenate(list(shifts.values()))),)

    def _shifts(self, betas: Floats) -> dict[str, Floats]:
        found, possible = (states._evaluate(betas) for states in (self, self._with_unreached))
        shifts = {name: np.abs(possible[name][:, 0] - x[:, 0]) for name, x in found.items()}
        return {name: np.where(x > _ROUNDING * np.abs(found[name][:, 0]), x, 0.0) for name, x in shifts.items()}

    def _evaluate(self, betas: Floats, sums: Floats | None = None) -> dict[str, Floats]:
        ensemble = Ensemble(self, betas, self._jackknife[1] if sums is None else sums)
        return {"log_z": ensemble.log_z, **self.measure(ensemble)}

    def _agreement(self, betas: Floats) -> Floats:
        """1 / (1 + the relative variance of the groups' own Ẑ), for the sums at `betas` and for any that scale them."""
        groups = self.groups
        if self.log_total is not None:
            betas = np.append(betas, 0.0)
        factors, _ = exponentiate(groups.log_units - betas[:, None] * self.energies)
        totals = np.einsum("bl,gl->bg", factors, groups.sums[:, 0])
        agreement = totals.sum(axis=1) ** 2 / ((totals**2 / groups.sizes).sum(axis=1) * groups.sizes.sum())
        return agreement if self.log_total is None else np.minimum(agreement[:-1], agreement[-1])

    @cached_property
    def _jackknife(self) -> tuple[Floats, Floats]:
        """The log counts, and the sums as multiples of those: shape (1 + groups, 1 + rows, levels)."""
        groups = self.groups
        total, size = groups.sums.sum(axis=0), groups.sizes.sum()
        sums = np.concatenate([total[None], total - groups.sums])
        scales = self._scales(sums, size - np.append(0.0, groups.sizes))
        log_counts = groups.log_units + np.log(total[0] * scales[0])
        if self.log_total is not None:
            log_counts += self.log_total - groups.log_units.max()
        sums *= scales[:, None]
        return log_counts, sums / self._pooled_counts

    @cached_property
    def _pooled_counts(self) -> Floats:
        """In the groups' units; 1 for levels that were not reached."""
        total = self.groups.sums[:, :1].sum(axis=0, keepdims=True)
        counts = total[0, 0] * self._scales(total, self.groups.sizes.sum(keepdims=True))[0]
        return np.where(counts > 0, counts, 1.0)

    def _scales(self, sums: Floats, sizes: Floats) -> Floats:
        """What turns each of these `sums` into counts: shape (samples, levels or 1)."""
        if self.log_total is None:
            return 1 / sizes[:, None]
        units, largest = exponentiate(self.groups.log_units)
        scales = 1 / np.einsum("sl,l->s", sums[:, 0], units)[:, None]
        if anchor := self.anchor:
            found = sums[:, :1, anchor.level] * scales
            misfit = anchor.log_count - np.log(found) - (self.groups.log_units[anchor.level] - largest + self.log_total)
            scales = np.exp(np.where(found > 0, misfit, 0.0) * anchor.shares)
            scales /= np.einsum("sl,sl,l->s", sums[:, 0], scales, units)[:, None]
        return scales

    @cached_property
    def _with_unreached(self) -> "DensityOfStates":
        """One group of all units, with the unreached levels filled. They have the means of the nearest level."""
        log_counts, sums = self._jackknife
        distances = np.where(log_counts > -np.inf, 0.0, math.inf)
        nearest = [np.argmin(distances + np.abs(self.energies - level.energy)) for level in self.unreached]
        log_counts = np.append(log_counts, [level.log_count for level in self.unreached])
        groups = Groups(1, 1, np.ones(1), log_counts, np.concatenate([sums[:1], sums[:1, :, nearest]], axis=-1))
        energies = np.append(self.energies, [level.energy for level in self.unreached])
        return replace(self, groups=groups, energies=energies, log_total=None, unreached=(), anchor=None)


def table_betas(beta: float, betas: list[float] | tuple[float, ...] | None) -> Floats:
    """The rows of `by_beta`: the user's `betas`, or else even steps from 0 to the model's."""
    if betas:
        return np.array(betas, float)
    return np.linspace(0.0, beta, BETA_ROWS if beta else 1)


def _error(samples: Floats) -> Floats:
    """NaN with one group, or where all depends on one."""
    others = samples[..., 1:] - samples[..., :1]
    count = others.shape[-1]
    return np.sqrt((count - 1) * others.var(axis=-1)) if count > 1 else np.full(others.shape[:-1], np.nan)


def _with_errors(samples: Mapping[str, Floats]) -> dict[str, Floats]:
    columns: dict[str, Floats] = {}
    for name, x in samples.items():
        columns |= {name: x[..., 0], f"{name}_std_error": _error(x)}
    return columns
