"""The fields and field types of jobs that hold expressions."""

import math
from collections.abc import Collection, Iterable
from itertools import chain
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, WithJsonSchema
from pydantic_core import PydanticCustomError

from workers.errors import SpecError
from workers.fields import Spec
from workers.language import Scope, child_pointer, lifetime
from workers.language.scope import LONGEST_NAME
from workers.limits import Limits

_NUMBER_TYPES = {int, float}
_MOST_NAMES = 10_000


def _few_names(value: Any) -> Any:
    """Checked before the entries are, each of which may make an error of its own."""
    if isinstance(value, dict) and len(value) > _MOST_NAMES:
        raise PydanticCustomError("too_long", "At most {most} names are allowed here", {"most": _MOST_NAMES})
    return value


FEW_NAMES = BeforeValidator(_few_names)


def _are_numbers(items: list[Any], types: set[type]) -> bool:
    if not (found := set(map(type, items))) <= types:
        return False
    numbers = list(filter(None, items)) if type(None) in found else items
    try:
        # A finite sum clears all its terms at once; an infinite one may only have overflowed.
        return math.isfinite(sum(numbers, 0.0)) or all(map(math.isfinite, numbers))
    except OverflowError:
        return False


def _formula(value: Any) -> Any:
    if isinstance(value, str) or _are_numbers([value], _NUMBER_TYPES):
        return value
    raise PydanticCustomError("expression_type", "Input should be an expression in a string, or a finite number")


def _array(value: Any) -> Any:
    if value is None or value == []:
        raise PydanticCustomError("data_empty", "Data should hold at least one value")
    rows = value if isinstance(value, list) and isinstance(value[0], list) else [value]
    rows = rows if isinstance(value, list) else [rows]
    if set(map(type, rows)) != {list} or set(map(len, rows)) != {len(rows[0])} or not rows[0]:
        raise PydanticCustomError("data_ragged", "The rows of a matrix should be lists of one length")
    items = rows[0] if len(rows) == 1 else list(chain.from_iterable(rows))
    if not _are_numbers(items, _NUMBER_TYPES | {bool, type(None)}):
        raise PydanticCustomError("data_type", "Data should be a finite number, or a vector or matrix of such or nulls")
    return value


_VECTOR = {"type": "array", "minItems": 1, "items": {"type": ["number", "boolean", "null"]}}

Formula = Annotated[str | float, PlainValidator(_formula), WithJsonSchema({"type": ["string", "number"]})]
"""An expression or a distribution, as text or as a plain number."""
Formulas = Annotated[dict[str, Formula], Field(min_length=1), FEW_NAMES]
"""Names with an expression or a distribution for each."""
OptionalFormulas = Annotated[dict[str, Formula], FEW_NAMES] | None
"""The same, where an empty object is as good as none."""
Data = Annotated[
    Any,
    AfterValidator(_array),
    WithJsonSchema({"anyOf": [{"type": ["number", "boolean"]}, _VECTOR, {**_VECTOR, "items": _VECTOR}]}),
]


class Mathematics(Spec):
    """A mixin for job specs: `class IntegralJob(Mathematics, JobSpec)`."""

    data: Annotated[dict[str, Data], FEW_NAMES] | None = None
    """Named numbers, vectors and matrices for expressions to use. A null is a missing value."""
    define: OptionalFormulas = None
    """Named sub-expressions, which may use each other and the variables."""
    dataset: str | None = Field(None, max_length=200)
    """The id of an uploaded table, whose columns are added to `data`."""

    def scope(self, limits: Limits) -> Scope:
        scope = Scope.of(self.data, self.define, limits)
        scope.graph.backend = self.method.backend  # type: ignore[attr-defined]  # Each kind adds its own `method`.
        lifetime.note(scope.graph)
        return scope


def alphabetical(name: str) -> tuple[str, str]:
    """A sort key that puts `alpha` before `N`."""
    return name.casefold(), name


def check_estimate_names(names: Collection[str], pointer: str, limits: Limits) -> None:
    """Of the expressions that a user names, before any is parsed."""
    if len(names) > limits.max_estimates:
        raise SpecError(pointer, f"There are {len(names):,} expressions here; the limit is {limits.max_estimates:,}.")
    for name in sorted(names):
        if not 0 < len(name) <= LONGEST_NAME:
            raise SpecError(child_pointer(pointer, name), f"An estimate's name has 1 to {LONGEST_NAME} characters.")


def check_column_names(names: Iterable[str], taken: Collection[str], pointer: str) -> None:
    """Variables become columns of the series and the draws, beside those that are `taken`."""
    for name in sorted(names):
        if name in taken or name == "log_weight":
            raise SpecError(child_pointer(pointer, name), "this name belongs to a column of the results")
