"""What the client raises."""

from typing import Any


class ReweighError(Exception):
    """The base of the client's errors."""


class Unreachable(ReweighError):
    """The service did not answer, however often it was asked."""


class ServiceError(ReweighError):
    """The service refused a request. The message is the service's own."""

    def __init__(self, problem: dict[str, Any]) -> None:
        super().__init__(problem)
        self.status: int = problem["status"]
        self.detail: str = problem["detail"]
        self.errors: list[dict[str, str]] = problem.get("errors") or []
        """Each field at fault, as a `pointer` into the request and a `detail`."""

    def __str__(self) -> str:
        return self.detail


class InvalidRequest(ServiceError):
    """A job, a stop rule or a table is at fault."""


class JobFailed(ReweighError):
    """A job ended without an answer: it failed, or it was stopped before its first estimate."""
