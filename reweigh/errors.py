"""What the client raises, and how it warns."""

import sys
import warnings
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


def warn(message: str) -> None:
    """As from the user's own line, however deep in the client this is called."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
