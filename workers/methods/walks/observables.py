"""From the values that kernels give to the rows of a tally, and from those to estimates and tables.

Each observable is a row, but for the heat capacity. That is beta² (⟨m²⟩ − ⟨m⟩²) for m contacts, so it has the three
rows of `workers.stats.pairs`.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from workers.arrays import Floats, Ints
from workers.methods.walks.settings import OUTPUT
from workers.report import Report
from workers.result import Estimate
from workers.stats import pairs
from workers.stats.error_bars import unseen_step_error
from workers.stats.estimates import estimate, values_and_errors
from workers.stats.facts import Averaged, Constant
from workers.stats.mean import Mean
from workers.targets.walks import CONTACTS, EXTENSION, GYRATION, HEAT_CAPACITY, OBSERVABLES, Walks

_HEAT_ROWS = ("contacts", "contacts²", "contacts + contacts²")


def row_names(walks: Walks) -> tuple[str, ...]:
    names = tuple(walks.sampled)
    return (*names[:-1], *_HEAT_ROWS) if HEAT_CAPACITY in names else names


def tally_rows(walks: Walks, values: Floats) -> Floats:
    """`values` has a kernel's values, or means of them, along its first axis."""
    if len(values) == 1:
        return values
    rows = [values[OBSERVABLES.index(name)] for name in walks.sampled]
    if HEAT_CAPACITY in walks.sampled:
        contacts, squares = values[OBSERVABLES.index(CONTACTS)], rows.pop()
        rows += [contacts, squares, contacts + squares]
    return np.stack(rows)


def columns(walks: Walks, means: Mean) -> dict[str, Floats]:
    """Each observable and its `…_std_error`, from the `means` of `tally_rows`."""
    values, errors = values_and_errors(means)
    found = dict(zip(row_names(walks), zip(values, errors, strict=True), strict=True))
    found |= dict.fromkeys(walks.vanishing, (0 * values[0], 0 * values[0]))
    if HEAT_CAPACITY in walks.sampled:
        variance, error = pairs.variance(values[-3:], errors[-3:])
        found[HEAT_CAPACITY] = walks.beta**2 * variance, walks.beta**2 * error
    return {
        key: x for name in walks.observables for key, x in zip((name, f"{name}_std_error"), found[name], strict=True)
    }


def with_heat_capacity(walks: Walks, report: Report, means: Mean) -> Report:
    """`report` averages `means` under their `row_names`, and the heat capacity shares their verdict."""
    if HEAT_CAPACITY not in walks.sampled:
        return report
    found = columns(walks, means)
    value, error = float(found[HEAT_CAPACITY]), found[f"{HEAT_CAPACITY}_std_error"]
    error = np.maximum(error, unseen_step_error(walks.beta**2, report.ess or 0, error, few_differ=True))
    facts = tuple(
        replace(fact, dependents=(*fact.dependents, HEAT_CAPACITY)) if isinstance(fact, Averaged) else fact
        for fact in report.facts
    )
    heat_capacity = estimate(value, float(error), means.ess[-1] - 1)
    return replace(report, estimates={**report.estimates, HEAT_CAPACITY: heat_capacity}, facts=facts)


def with_exact_values(walks: Walks, report: Report) -> Report:
    """Add what is certain: the observables that vanish, and the size of walks so short that all have one shape."""
    zeros = dict.fromkeys(walks.vanishing, Estimate(value=0.0, std_error=0.0, interval=(0.0, 0.0)))
    report = replace(report, estimates={**report.estimates, **zeros})
    return report.stating(Constant((EXTENSION, GYRATION))) if walks.all_congruent else report


def bin_width(walks: Walks) -> int:
    """Of the bins of the end-to-end distance."""
    reach = walks.steps * walks.lattice.longest_move
    if not (walks.couplings.force or walks.couplings.stiffness > 0):
        exponent = 1.0 if walks.couplings.wall > 0 else walks.lattice.size_exponent
        reach = min(reach, OUTPUT.distance_reach * walks.steps**exponent)
    return math.ceil(reach / OUTPUT.distance_bins)


def bin_count(walks: Walks) -> int:
    return min(OUTPUT.distance_bins, int(walks.steps * walks.lattice.longest_move)) + 1


def distance_bins(walks: Walks, extensions: Floats) -> Ints:
    """The bin of each squared end-to-end distance."""
    return np.minimum((np.sqrt(extensions) / bin_width(walks)).astype(np.intp), bin_count(walks) - 1)


def binned(walks: Walks, extensions: Floats, log_weights: Floats) -> tuple[Floats, float]:
    """The share of the weight in each bin, and the log of all the weight."""
    if not len(log_weights) or (largest := log_weights.max()) == -np.inf:
        return np.zeros(bin_count(walks)), -math.inf
    weights = np.bincount(distance_bins(walks, extensions), np.exp(log_weights - largest), bin_count(walks))
    return weights / weights.sum(), largest + math.log(weights.sum())


def extension_table(walks: Walks, shares: Floats, errors: Floats) -> dict[str, Any] | None:
    """The table `extension`, up to the last bin that any walk fell in."""
    if not (shares > 0).any():
        return None
    count, width = np.flatnonzero(shares > 0)[-1] + 1, bin_width(walks)
    low = width * np.arange(count, dtype=float)
    high = low + width
    if count == bin_count(walks):
        high[-1] = max(high[-1], walks.steps * walks.lattice.longest_move)
    return {
        "distance": low + width / 2,
        "low": low,
        "high": high,
        "probability": shares[:count],
        "probability_std_error": errors[:count],
    }
