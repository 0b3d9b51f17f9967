"""Results as HTML, and live progress, in Jupyter."""

import copy
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from typing import TYPE_CHECKING, Any

from reweigh.errors import ReweighError
from reweigh.results import Estimate, Result, estimate_names

if TYPE_CHECKING:
    from reweigh.handle import Handle
    from reweigh.job import Job
    from reweigh.sweep import Sweep

REFRESH_SECONDS = 0.5
MOST_ROWS, MOST_COLUMNS = 40, 6


def is_active() -> bool:
    """Whether this is a notebook's kernel. IPython is loaded already if it is."""
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


@contextmanager
def progress() -> Iterator[Callable[["Handle"], None]]:
    """Gives a function that shows a state in the running cell, until the block ends. Outside a notebook it is idle."""
    output = None

    def show(handle: "Handle") -> None:
        nonlocal output
        if output is not None:
            output.update(_bundle(handle), raw=True)
        elif is_active():
            output = _display(handle)

    try:
        yield show
    finally:
        if output is not None:
            output.update({"text/plain": "", "text/html": ""}, raw=True)


def show_live(handle: "Handle") -> None:
    """Show the handle, and keep that output up to date until it ends, while other cells run."""
    output = _display(handle)
    if is_active() and not handle.ended:
        threading.Thread(target=_follow, args=(copy.copy(handle), output), daemon=True).start()


def _follow(handle: "Handle", output: Any) -> None:
    while not handle.ended:
        try:
            handle._poll(REFRESH_SECONDS)
        except (ReweighError, RuntimeError) as error:  # httpx raises the second once the client is closed.
            stale = _bundle(handle)
            stale["text/html"] += _block(_paragraph(f"This is no longer kept up to date. {error}"))
            return output.update(stale, raw=True)
        output.update(_bundle(handle), raw=True)


def _display(handle: "Handle") -> Any:
    from IPython.display import display

    return display(_bundle(handle), raw=True, display_id=True)


def _bundle(handle: "Handle") -> dict[str, str]:
    return {"text/plain": repr(handle), "text/html": handle._repr_html_()}


def result_html(result: Result) -> str:
    marginals = result.json.get("posterior") or {}
    headings = ["", "estimate ± Monte Carlo error", "95% interval"]
    headings += ["posterior sd", "central 95% of the posterior"] if marginals else []
    names = sorted(result.estimates, key=lambda name: name != result.primary)
    rows = []
    for name in names[:MOST_ROWS]:
        estimate = result[name]
        logged = estimate.value is None and f"log_{name}" in result.estimates
        row = [name, f"see log_{name}" if logged else _marked(estimate), estimate.interval_text]
        rows.append(row + _spread(estimate, marginals.get(name)) if marginals else row)
    verdict = "Reliable." if result.reliable else "Unreliable: do not trust these figures."
    work = f"{result._work}."
    remarks = [f"Warning: {warning.message}" for warning in result.warnings]
    for name, levels in result.levels.items():
        listed = ", ".join(f"{index} = {level}" for index, level in enumerate(levels[:MOST_ROWS]))
        remarks.append(f"{name}: {listed}{', …' * (len(levels) > MOST_ROWS)}")
    if best := result.json.get("best"):
        remarks.append(f"Best: {best}"[:500])
    return _block(_table(headings, rows, len(names)), _paragraph(work, verdict), *map(_paragraph, remarks))


def _marked(estimate: Estimate) -> str:
    return f"{estimate}{'' if estimate.reliable else ' (unreliable)'}"


def _spread(mean: Estimate, marginal: dict[str, Any] | None) -> list[str]:
    if not marginal or marginal["sd"] is None:
        return ["", ""]
    ends = marginal["quantiles"].get("0.025"), marginal["quantiles"].get("0.975")
    return [f"{marginal['sd']:.3g}", Estimate(mean.value, marginal["sd"], ends).interval_text]


def job_html(job: "Job") -> str:
    result = job.result
    state = _state(
        job, job.label or f"Job {job.id}", result.progress if result else None, job.json.get("notice") or job.stage
    )
    if job.status == "failed":
        return _block(state, _paragraph(job.json["error"]["detail"]))
    return _block(state) + (result_html(result) if result else "")


def sweep_html(sweep: "Sweep") -> str:
    state = _state(sweep, sweep.label or f"Sweep {sweep.id}", sweep.progress, sweep._tally)
    if not sweep.ended:
        return _block(state)
    try:
        columns = sweep.results()
    except (ReweighError, RuntimeError):  # It was deleted, or its client is closed.
        return _block(state)
    names = estimate_names(columns)
    rows = []
    for point in range(min(sweep.total, MOST_ROWS)):
        status, reliable = columns["status"][point], columns["reliable"][point]
        verdict = status if status != "succeeded" else "reliable" if reliable else "unreliable"
        found = (Estimate(columns[name][point], columns[f"{name}_std_error"][point], None) for name in names)
        values = [str(columns[pointer][point])[:60] for pointer in sweep.pointers]
        rows.append([*values, verdict, *map(str, list(found)[:MOST_COLUMNS])])
    more = [_paragraph(f"The first {MOST_COLUMNS} of {len(names):,} estimates.")] if len(names) > MOST_COLUMNS else []
    return _block(state, _table([*sweep.pointers, "verdict", *names[:MOST_COLUMNS]], rows, sweep.total), *more)


def _state(handle: "Handle", title: str, share: float | None, detail: str | None) -> str:
    bar = (
        ""
        if handle.ended
        else "<progress></progress> "
        if share is None
        else f'<progress value="{share:.3f}"></progress> '
    )
    return f"<p>{bar}<b>{escape(title)}</b>: {handle.status}{escape(f', {detail}') if detail else ''}</p>"


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]], total: int) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line("td", row) for row in rows)
    cut = _paragraph(f"The first {len(rows)} of {total:,} rows. frame() gives them all.") if total > len(rows) else ""
    return f"<table><thead>{line('th', headings)}</thead><tbody>{body}</tbody></table>{cut}"


def _paragraph(text: str, opening: str = "") -> str:
    return f"<p>{f'<b>{escape(opening)}</b> ' if opening else ''}{escape(text)}</p>"


def _block(*parts: str) -> str:
    # Jupyter would read what stands between dollar signs in a label as TeX.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
