"""Give a job its own copy of the columns that it uses, so that it outlives its table."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from service.errors import invalid
from service.tables.names import RESERVED
from workers.core.phase import Problem
from workers.kinds.base import JobSpec
from workers.language.scope import child_pointer
from workers.result import JobWarning

# A name that is neither a function's, a keyword argument's nor the exponent of a number.
_USED_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*+(?!\s*+(?:\(|=(?!=)))")
_WITHOUT_EXPRESSIONS = {"kind", "type", "label", "priority", "method", "stop", "dataset", "data", "boundary", "lattice"}
_DEFINING = ("variables", "define", "initial", "transition", "generated")
# In these parts of a definition, `t` is its own step or time.
_TIMED = ("transition", "derivative")
_UNUSED = JobWarning(
    code="unused_dataset",
    message="The job names a dataset but uses none of its columns, so the table has no part in this result. "
    "Write the columns' names in the expressions.",
)


def with_columns(document: dict[str, Any], columns: Mapping[str, list[Any] | str]) -> dict[str, Any]:
    """`columns` has each column's values, or why it has none. Letter case matters only where it tells two apart.

    A name that the job defines hides a column, so that a file may hold columns that the model knows nothing of.
    The field `dataset` stays only if no column is used, so that `with_notes` can tell, after a restart too.
    """
    data = document.get("data") or {}
    for name in data.keys() & columns.keys():
        raise invalid((child_pointer("/data", name), "The dataset has a column of this name too. Rename one of them."))
    model = document.get("model")
    parts = {"": document, "/model": model} if isinstance(model, dict) else {"": document}
    own = {name for part in parts.values() for field in _DEFINING for name in part.get(field) or ()}
    own |= data.keys() | RESERVED | ({"t"} if "transition" in document else set())
    bound: dict[str, list[Any]] = {}
    unknown = False
    for pointer, name in (use for root, part in parts.items() for use in _uses(part, root)):
        if name in own:
            continue
        values = columns.get(name) or columns.get(unicodedata.normalize("NFKC", name).lower())
        if isinstance(values, str):
            raise invalid((pointer, f"The dataset's column cannot be used. {values}"))
        if values is None:
            unknown = True
        elif len(bound) < 2 * len(columns) or name in bound:  # Each spelling is a copy.
            bound[name] = values
    rest = {field: value for field, value in document.items() if field != "dataset" or not bound}
    if unknown:  # The job will be refused, and with these the message can name the nearest column.
        bound |= {name: values for name, values in columns.items() if isinstance(values, list) and name not in own}
    return {**rest, "data": {**bound, **data}}


def with_notes(problem: Problem, spec: JobSpec) -> Problem:
    """The problem with any warning about its table. `spec` is made from what `with_columns` gave."""
    return problem if getattr(spec, "dataset", None) is None else replace(problem, notes=(*problem.notes, _UNUSED))


def _uses(part: dict[str, Any], root: str) -> Iterator[tuple[str, str]]:
    """Each name that the part's expressions read, with the pointer of its field."""
    for field, value in part.items():
        if field in _WITHOUT_EXPRESSIONS or field == "model":
            continue
        pointer = child_pointer(root, field)
        if not isinstance(value, dict):
            yield from _names(pointer, value)
            continue
        for key, entry in value.items():
            where = child_pointer(pointer, key)
            if field == "observe":
                yield from _names(where, key)
            if not isinstance(entry, dict):
                yield from _names(where, entry)
                continue
            for role, text in entry.items():
                yield from (
                    use for use in _names(child_pointer(where, role), text) if use[1] != "t" or role not in _TIMED
                )


def _names(pointer: str, text: Any) -> Iterator[tuple[str, str]]:
    if isinstance(text, str):
        yield from ((pointer, found[0]) for found in _USED_NAME.finditer(text))
