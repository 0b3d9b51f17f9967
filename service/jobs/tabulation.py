"""The tables that are made from results: a job's history and estimates, and a sweep's points. Each is JSON columns."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

from pydantic_core import from_json, to_json

from service.jobs.points import expand
from service.storage.rows import JobRow

Row = dict[str, Any]


def history_table(history: bytes) -> bytes:
    """A row a result. `value` to `high` describe the primary estimate; then each estimate has two columns."""
    rows = []
    for result in map(from_json, history.splitlines()):
        row = {name: result[name] for name in ("sequence", "samples", "elapsed_seconds", "cpu_seconds")}
        row |= {"evaluations": result["evaluations"]} if "evaluations" in result else {}
        row |= _figures(result["estimates"][result["primary"]])
        row |= {name: result["diagnostics"][name] for name in ("reliable", "ess")}
        rows.append(_with_estimates(row, result))
    return _columns(rows, rows[-1] if rows else ())


def estimates_table(job: JobRow) -> bytes:
    """A row an estimate. Those that have a marginal posterior also have its sd and quantiles."""
    result = _estimated(job)
    rows = []
    for name, estimate in result.get("estimates", {}).items():
        row = {"name": name, **_figures(estimate), "reliable": estimate.get("reliable", job.reliable)}
        if marginal := result.get("posterior", {}).get(name):
            row |= {"sd": marginal["sd"], **{f"q{level}": value for level, value in marginal["quantiles"].items()}}
        rows.append(row)
    always = ("name", "value", "std_error", "low", "high", "reliable")
    return _columns(rows, dict.fromkeys([*always, *(name for row in rows for name in row)]))


def sweep_results(pointers: Sequence[str], grid: bytes, jobs: Sequence[tuple[int, JobRow]]) -> bytes:
    """A row a point: its values, its job, and two columns for each estimate that any point has."""
    points, rows = expand(grid), []
    for place, job in jobs:
        row = {pointer: points[place].get(pointer) for pointer in pointers}
        row |= {"job": job.id, "status": job.status, "reliable": job.reliable}
        rows.append(_with_estimates(row, _estimated(job)))
    always = (*pointers, "job", "status", "reliable")
    return _columns(rows, dict.fromkeys([*always, *(name for row in rows for name in row)]))


def _estimated(job: JobRow) -> dict[str, Any]:
    """The job's result, unless that only says what the job is doing."""
    return from_json(job.result) if job.result and job.reliable is not None else {}


def _figures(estimate: dict[str, Any]) -> Row:
    low, high = estimate["interval"] or (None, None)
    return {"value": estimate["value"], "std_error": estimate["std_error"], "low": low, "high": high}


def _with_estimates(row: Row, result: dict[str, Any]) -> Row:
    for name, estimate in result.get("estimates", {}).items():
        while name in row or f"{name}_std_error" in row:  # Users name estimates, and may choose `samples`.
            name += "_"
        row |= {name: estimate["value"], f"{name}_std_error": estimate["std_error"]}
    return row


def _columns(rows: Collection[Row], names: Iterable[str]) -> bytes:
    return to_json({name: [row.get(name) for row in rows] for name in names})
