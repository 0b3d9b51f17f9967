"""A posterior's weighted draws as ArviZ data. ArviZ knows no weights, so it is never given the draws as they are."""

import re
from typing import TYPE_CHECKING, Any

import arviz
import numpy as np
from numpy.typing import NDArray

from reweigh.errors import ReweighError, warn
from reweigh.results import Columns, Result

if TYPE_CHECKING:
    from reweigh.job import Job

CHAINS = 4
# ArviZ's diagnostics need four draws a chain. Its own advice is 100 effective draws a chain for quantiles.
FEWEST_DRAWS, ENOUGH_DRAWS = 4 * CHAINS, 100
_ELEMENT = re.compile(r"(\w+)((?:\[[\d, ]+\])+)")


def to_arviz(job: "Job", with_log_likelihood: bool) -> Any:
    result = job.wait()
    draws = job.draws()
    if job.kind not in ("posterior", "partition_function") or "log_weight" not in draws:
        raise ReweighError(f"Job {job.id} has no posterior draws: it is a job of the kind {job.kind}.")
    log_weights = np.nan_to_num(np.array(draws.pop("log_weight"), float), nan=-np.inf, neginf=-np.inf)
    chosen = resample(log_weights)
    variables = {name: values[chosen] for name, values in _variables(draws).items()}
    _warn(result, draws, chosen, len(log_weights))
    groups = {"posterior": variables}
    labelling: dict[str, Any] = {}
    if with_log_likelihood and (pointwise := _log_likelihood(job, len(log_weights))):
        groups["log_likelihood"] = {"observed": np.array(list(pointwise.values()), float).T[chosen]}
        labelling = {"coords": {"observation": list(pointwise)}, "dims": {"observed": ["observation"]}}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labelling)
    return arviz.from_dict(groups, **labelling)


def resample(log_weights: NDArray[Any]) -> NDArray[Any]:
    """The rows of equally weighted draws, by chain: a systematic resample as large as the effective sample size.

    The draws keep their order, so that the copies of one stand side by side. ArviZ sees those as autocorrelation, as
    it does that of a Markov chain, and does not count them as independent.
    """
    weights = np.exp(log_weights - log_weights.max()) if np.isfinite(log_weights).any() else np.zeros(1)
    ess = weights.sum() ** 2 / max((weights**2).sum(), 1)
    size = int(ess + 1e-6) // CHAINS * CHAINS
    if size < FEWEST_DRAWS:
        raise ReweighError(
            f"The job's {len(log_weights):,} draws are so unevenly weighted that they count as {ess:.1f}, too few to "
            "stand for the posterior. Keep more with the job's field `draws`, or use the result's own estimates."
        )
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, (np.arange(size) + 0.5) * (cumulative[-1] / size)).reshape(CHAINS, -1)


def _variables(draws: Columns) -> dict[str, NDArray[Any]]:
    """Columns such as `theta[0]` and `theta[1]` as one array, with the draws on its first axis."""
    elements: dict[str, dict[tuple[int, ...], list[Any]]] = {}
    for label, column in draws.items():
        name, index = found.groups() if (found := _ELEMENT.fullmatch(label)) else (label, "")
        # ArviZ has dimensions of these names.
        name = f"{name}_" if name in ("chain", "draw") else name
        elements.setdefault(name, {})[tuple(map(int, re.findall(r"\d+", index)))] = column
    variables = {}
    for name, columns in elements.items():
        values = np.stack([np.array(columns[index], float) for index in sorted(columns)], axis=1)
        variables[name] = values.reshape(len(values), *(last + 1 for last in max(columns)), *values.shape[2:])
    return variables


def _log_likelihood(job: "Job", rows: int) -> Columns:
    if "log_likelihood" not in job.tables():
        message = (
            f"Job {job.id} has no table `log_likelihood`, so arviz.loo cannot be used on this export. "
            'Summaries and plots can. Add "pointwise": true to the model, or give log_likelihood=False.'
        )
        warn(message)
        return {}
    table = {name: column for name, column in job.table("log_likelihood").items() if name != "log_weight"}
    if any(len(column) != rows for column in table.values()):
        raise ReweighError(f"The draws of job {job.id} changed while they were being read. Try again.")
    return table


def _warn(result: Result, draws: Columns, chosen: NDArray[Any], kept: int) -> None:
    if not result.reliable:
        causes = " ".join(warning.message for warning in result.warnings)
        warn(f"The job is unreliable, and so are its draws. {causes}")
    if chosen.size < ENOUGH_DRAWS:
        message = f"The job's {kept:,} weighted draws count as only {chosen.size}, so ArviZ's figures will be rough."
        warn(f"{message} Keep more with the job's field `draws`.")
        return
    # The result comes from all of the job's samples, and shows if the few that were kept missed part of the mass.
    for name, marginal in result.json.get("posterior", {}).items():
        if name in draws and (quantiles := marginal.get("quantiles")):
            values = np.array(draws[name], float)[chosen]
            # So many standard errors of a share, and a little for quantiles that are merged from chunks.
            margin = 0.05 + 2.5 / np.sqrt(chosen.size)
            for share in (0.25, 0.5, 0.75):
                point = quantiles[str(share)]
                if not np.mean(values < point) - margin < share < np.mean(values <= point) + margin:
                    message = f"The kept draws of {name} disagree with its quartiles in the result. Trust the result."
                    return warn(message)
