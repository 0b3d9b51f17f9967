"""Libraries that the client can do without, and loads only when it is asked for what needs them."""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any, Literal

from reweigh.results import Columns

Library = Literal["pandas", "polars"]


def require(name: str) -> ModuleType:
    if find_spec(name) is None:
        raise ModuleNotFoundError(f"This needs the package {name}. Install it with: pip install {name}", name=name)
    return import_module(name)


def to_frame(columns: Columns, library: Library | None) -> Any:
    if library not in (None, "pandas", "polars"):
        raise ValueError(f"The library is 'pandas' or 'polars', not {library!r}.")
    if library == "polars" or (library is None and not find_spec("pandas") and find_spec("polars")):
        return require("polars").DataFrame(columns, strict=False)  # JSON may give 1 beside 1.5.
    return require("pandas").DataFrame(columns)
