"""A handle on one job."""

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from reweigh import notebook
from reweigh.errors import JobFailed, ReweighError
from reweigh.extras import Library, require, to_frame
from reweigh.handle import Handle, segment
from reweigh.results import Columns, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Job(Handle):
    """A job as it was last seen. Its methods bring it up to date."""

    _route = "/v1/jobs"

    def __repr__(self) -> str:
        result = self.result
        return f"<Job {self.id} {self.status}{f': {result.primary} = {result}' if result else ''}>"

    def _repr_html_(self) -> str:
        return notebook.job_html(self)

    @property
    def kind(self) -> str:
        return self.json.get("kind") or self.spec["kind"]

    @property
    def stage(self) -> str | None:
        """What the job is doing while it has no estimate yet, such as tuning."""
        return (self.json["result"] or {}).get("stage")

    @property
    def result(self) -> Result | None:
        """None until the first estimate."""
        data = self.json["result"]
        if data is None:
            return None
        if self.stage and not self.ended and all(given["value"] is None for given in data["estimates"].values()):
            return None  # It only says what the job is doing.
        return Result._read(data, self.levels)

    def wait(self, timeout: float | None = None) -> Result:
        """The final result, or a cancelled job's last. Raises `JobFailed`, or `TimeoutError` while the job goes on."""
        self._wait(timeout)
        self._raise_if_failed()
        if (result := self.result) is None:
            raise JobFailed(f"Job {self.id} was stopped before its first estimate.")
        return result

    def stream(self) -> Iterator[Result]:
        """Each partial result not yet seen, once and in order, up to the last. Raises `JobFailed`."""
        for event, data in self._events():
            if event == b"estimate":
                self._seen = data["sequence"]
                if not self.ended:
                    self.json = {**self.json, "status": "running", "result": data}
                yield Result._read(data, self.levels)
        self._raise_if_failed()

    def history(self) -> Columns:
        """The partial estimates so far."""
        return self._columns("history")

    def series(self) -> Columns:
        """Estimates with errors by walk length, time step or temperature."""
        return self._columns("series")

    def draws(self) -> Columns:
        """Some walks, spins or points, each with its `log_weight`."""
        return self._columns("draws")

    def tables(self) -> list[str]:
        """The names of the job's tables."""
        return self._transport.call("GET", f"{self._path}/tables")["tables"]

    def table(self, name: str = "estimates") -> Columns:
        return self._columns(f"tables/{segment(name)}")

    def frame(self, name: str = "estimates", library: Library | None = None) -> Any:
        """A table as a data frame: of pandas or, if that is not installed, of Polars."""
        return to_frame(self.table(name), library)

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """The posterior for ArviZ, resampled to equal weights. Waits for the job's end.

        `arviz.loo` needs the table `log_likelihood`, and there is a warning if it is wanted and the job has none.
        """
        require("arviz")
        from reweigh.posterior import to_arviz

        return to_arviz(self, log_likelihood)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The convergence and the series as a Matplotlib figure, which is also saved if a path is given."""
        require("matplotlib")
        from reweigh.plot import job_figure, saved

        if self.refresh().result is None:
            raise ReweighError(f"Job {self.id} has no estimate to plot.")
        return saved(job_figure(self), path)

    def _columns(self, route: str) -> Columns:
        return self._transport.call("GET", f"{self._path}/{route}")["columns"]

    def _raise_if_failed(self) -> None:
        if self.status == "failed":
            raise JobFailed(self.json["error"]["detail"])
