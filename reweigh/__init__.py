"""Reweigh: Monte Carlo estimates with error bars that hold. This package's public names are its Python client."""

import reweigh.launch  # noqa: F401

# isort: split
from importlib import import_module
from typing import TYPE_CHECKING, Any

from reweigh.errors import InvalidRequest, JobFailed, ReweighError, ServiceError, Unreachable
from reweigh.functions import function
from reweigh.results import Dataset, Estimate, JobWarning, Result

if TYPE_CHECKING:
    from reweigh.client import Client
    from reweigh.job import Job
    from reweigh.private import local
    from reweigh.sweep import Sweep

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
    "Sweep",
    "Unreachable",
    "function",
    "local",
]
_LAZY = {"Client": "client", "Job": "job", "Sweep": "sweep", "local": "private"}


def __getattr__(name: str) -> Any:
    # Loaded on first use, since the service and each of its workers start through this package and need no httpx.
    if name in _LAZY:
        return getattr(import_module(f"reweigh.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'reweigh' has no attribute {name!r}")
