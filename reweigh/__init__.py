"""Reweigh: Monte Carlo estimates with error bars that hold. This package's public names are its Python client."""

import reweigh.launch  # noqa: F401

# isort: split
from typing import TYPE_CHECKING, Any

from reweigh.errors import InvalidRequest, JobFailed, ReweighError, ServiceError, Unreachable
from reweigh.results import Dataset, Estimate, JobWarning, Result

if TYPE_CHECKING:
    from reweigh.client import Client, Job

__all__ = [
    "Client",
    "Dataset",
    "Estimate",
    "InvalidRequest",
    "Job",
    "JobFailed",
    "JobWarning",
    "Result",
    "ReweighError",
    "ServiceError",
    "Unreachable",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, since the service and each of its workers start through this package and need no httpx.
    if name in ("Client", "Job"):
        from reweigh import client

        return getattr(client, name)
    raise AttributeError(f"module 'reweigh' has no attribute {name!r}")
