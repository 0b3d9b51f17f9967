"""Give a job its own copy of the columns that it uses, so that it outlives its table."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

from service.errors import invalid
from service.tables.names import RESERVED
from workers.language.scope import child_pointer

# A name that is neither a function's, a keyword argument's nor the exponent of a number.
_USED_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*+(?!\s*+(?:\(|=(?!=)))")
_WITHOUT_EXPRESSIONS = ("kind", "type", "label", "method", "stop", "dataset", "data", "boundary", "lattice")
_DEFINING = ("variables", "define", "initial", "transition")


def with_columns(document: dict[str, Any], columns: Mapping[str, list[Any] | str]) -> dict[str, Any]:
    """`columns` has each column's values, or why it has none. Letter case matters only where it tells two apart.

    A name that the job defines hides a column, so that a file may hold columns that the model knows nothing of.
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
    if unknown:  # The job will be refused, and with these the message can name the nearest column.
        bound |= {name: values for name, values in columns.items() if isinstance(values, list) and name not in own}
    rest = {field: value for field, value in document.items() if field != "dataset"}
    return {**rest, "data": {**bound, **data}}


def _uses(part: dict[str, Any], root: str) -> Iterator[tuple[str, str]]:
    """Each name that the part's expressions read, with the pointer of its field."""
    for field, value in part.items():
        if field in _WITHOUT_EXPRESSIONS or field == "model":
            continue
        pointer = child_pointer(root, field)
        texts = [(pointer, value)]
        if isinstance(value, dict):
            texts = [(child_pointer(pointer, key), text) for key, text in value.items()]
            texts += [(child_pointer(pointer, key), key) for key in value if field == "observe"]
        for where, text in texts:
            if isinstance(text, str):
                yield from ((where, found[0]) for found in _USED_NAME.finditer(text))
