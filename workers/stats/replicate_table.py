"""The table `replicates`: a series again for each independent group of its units.

The rows of a series share their samples, so a fit across them cannot take its error from theirs. It can from the
scatter of the same fit over the groups.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from workers.arrays import Floats
from workers.stats.tally import ChunkTally, replicated_levels

TallyT = TypeVar("TallyT", bound=ChunkTally)
Table = Mapping[str, Any]


def replicate_table(series_of: Callable[[TallyT], Table | None], tally: TallyT, at_once: bool = False) -> Table | None:
    """`series_of` makes the table `series` from a tally. It gets all groups `at_once` if it can take them along a last
    axis, which matters where jobs are many and small."""
    series = tally.series
    if not series or not series.groups or not (pooled := series_of(tally)):
        return None
    sizes = series.groups.sizes
    if at_once:
        together = series_of(replace(tally, series=series.group(slice(None)))) or {}
        tables: list[Table] = [
            {name: x[:, group] if x.ndim > 1 else x for name, x in together.items()} for group in range(len(sizes))
        ]
    else:
        tables = [series_of(replace(tally, series=series.group(group))) or {} for group in range(len(sizes))]
    rows = len(next(iter(pooled.values())))
    kept = replicated_levels(len(series.means.mean), series.z.mean.size)
    return stacked(pooled, tables, sizes, np.arange(rows - 1, -1, -kept.step)[::-1])


def stacked(pooled: Table, tables: Iterable[Table], sizes: Floats, rows: Any = slice(None)) -> Table:
    """The groups' `tables` end to end. A group's error follows from the `pooled` one and its share of the work."""
    tables = list(tables)
    columns = {"replicate": np.repeat(np.arange(len(sizes)), len(np.asarray(next(iter(pooled.values())))[rows]))}
    for name, column in pooled.items():
        if name.endswith("_std_error"):
            columns[name] = np.outer(np.sqrt(sizes.sum() / sizes), np.asarray(column)[rows]).ravel()
        else:
            # A user's variable may have taken the name.
            free = f"{name}_" if name == "replicate" else name
            columns[free] = np.concatenate([np.asarray(table[name])[rows] for table in tables])
    return columns
