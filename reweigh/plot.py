"""A job's convergence and series as a figure. Needs the `plot` extra."""

import math
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reweigh.client import Columns, Job
from reweigh.terminal import printable

MOST_SERIES = 6
_COLOUR = "#2458d3"


def save_plot(job: Job, path: Path) -> None:
    history, series = job.history(), job.series()
    names = [name for name in list(series)[1:] if not name.endswith("_std_error") and _plottable(series[name])]
    names = names[:MOST_SERIES]
    across = 2 if len(names) == 4 else max(1, min(len(names), 3))
    rows = 1 + math.ceil(len(names) / across)
    with rc_context({"axes.spines.top": False, "axes.spines.right": False}):
        figure = Figure(figsize=(10, 1.4 + 2.6 * rows), layout="constrained")
        figure.suptitle(printable(job.spec.get("label") or job.spec["kind"])[:100], parse_math=False)
        grid = figure.add_gridspec(rows, across)
        _convergence(figure.add_subplot(grid[0, :]), job, history)
        for place, name in enumerate(names):
            _series(figure.add_subplot(grid[1 + place // across, place % across]), series, name)
        figure.savefig(path, dpi=120)


def _plottable(column: list[object]) -> bool:
    return any(isinstance(value, int | float) for value in column)


def _convergence(axes: Axes, job: Job, history: Columns) -> None:
    result = job.result
    assert result is not None
    samples, value, low, high = (np.array(history.get(name, []), float) for name in ("samples", "value", "low", "high"))
    axes.fill_between(samples, low, high, color=_COLOUR, alpha=0.18, linewidth=0, label="95% interval")
    axes.plot(samples, value, ".-", color=_COLOUR, label="estimate")
    verdict = "" if result.reliable else " (unreliable)"
    axes.set_title(printable(f"{result.primary} = {result[result.primary]}{verdict}"), parse_math=False)
    axes.set_xlabel("samples")
    if (samples > 0).any():
        axes.set_xscale("log")
    axes.legend(frameon=False)


def _series(axes: Axes, series: Columns, name: str) -> None:
    across = next(iter(series))
    x, y = np.array(series[across], float), np.array(series[name], float)
    if errors := series.get(f"{name}_std_error"):
        margin = 1.96 * np.array(errors, float)
        axes.fill_between(x, y - margin, y + margin, color=_COLOUR, alpha=0.18, linewidth=0)
    axes.plot(x, y, ".-" if len(x) < 40 else "-", color=_COLOUR)
    axes.set_xlabel(across)
    axes.set_ylabel(printable(name), parse_math=False)
    if np.nanmin(y) > 0 and np.nanmax(y) / 1e4 > np.nanmin(y):
        axes.set_yscale("log")
