"""Jobs as Python users write them, with arrays, data frames and labels, as JSON."""

import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Number
from typing import Any

from reweigh.errors import InvalidRequest, warn
from reweigh.results import Dataset, Json, Levels

# The service finds the columns of an uploaded table by the same rules, and a test holds the two together. It is not
# imported, since a user's own `service.py` or `workers.py` may hide it.
_USED_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*+(?!\s*+(?:\(|=(?!=)))")
_WITHOUT_EXPRESSIONS = {"kind", "type", "label", "priority", "method", "stop", "dataset", "data", "boundary", "lattice"}
_DEFINING = ("variables", "define", "initial", "transition", "generated")
_TRUTHS = {"true": 1, "false": 0, "yes": 1, "no": 0}
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{1,2}:\d\d")


@dataclass
class Prepared:
    """A job as plain values, and what its user should know of how its data were read."""

    spec: Json = field(default_factory=dict)
    levels: Levels = field(default_factory=dict)
    columns: list[str] = field(default_factory=list)
    """The names that a data frame offers, whether or not they were sent."""


def encode(document: Mapping[str, Any]) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def prepare(spec: Mapping[str, Any], variants: Any = ()) -> Prepared:
    """`variants` are the values that a sweep puts into the job, whose expressions may use columns too."""
    job = Prepared()
    data = _collected(spec.get("data"))
    job.spec = plain({name: None if name == "data" else value for name, value in spec.items()})
    used = _free_names(job.spec, variants)
    if _is_frame(data):
        job.spec["data"] = _frame_data(data, used, job)
    elif hasattr(data, "items") and not hasattr(data, "tolist"):
        entries = ((name, _entry(name, value, name in used, job.levels)) for name, value in data.items())
        job.spec["data"] = {name: value for name, value in entries if value is not ...}
    elif "data" in spec:
        job.spec["data"] = plain(data)
    if isinstance(dataset := spec.get("dataset"), Dataset):
        lowered = {name.lower() for name in used}
        job.levels |= {name: levels for name, levels in dataset.levels.items() if name.lower() in lowered}
    return job


def plain(value: Any, is_data: bool = False) -> Any:
    """Arrays and data frames as lists and dicts. NaN is a missing value in data; elsewhere it is a mistake."""
    if isinstance(value, Dataset):
        return value.id
    if _is_frame(value := _collected(value)):
        value = list(zip(*(_listed(column) for _, column in _columns(value)), strict=True))
    value = _listed(value)
    if hasattr(value, "items"):
        return {name: plain(item, is_data or name in ("data", "observed")) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        if set(map(type, value)) <= {float, int, bool}:  # Spares a call for each of a million numbers.
            return [item if item == item else None for item in value] if is_data else list(value)
        return [plain(item, is_data) for item in value]
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if type(value).__name__ in ("Decimal", "Fraction"):
        value = float(value)
    return None if is_data and isinstance(value, float) and math.isnan(value) else value


def _listed(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value.to_list() if hasattr(value, "to_list") else value


def _collected(value: Any) -> Any:
    return value.collect() if type(value).__name__ == "LazyFrame" else value


def _is_frame(value: Any) -> bool:
    return hasattr(type(value), "columns") and hasattr(value, "dtypes")


def _columns(frame: Any) -> list[tuple[str, Any]]:
    pairs = frame.items() if hasattr(frame, "items") else zip(frame.columns, frame.get_columns(), strict=True)
    return [(str(header), column) for header, column in pairs]


def _frame_data(frame: Any, used: set[str], job: Prepared) -> Json:
    """Only the columns that the job uses are sent, so the others can do no harm."""
    columns = _columns(frame)
    indices = frame.index.names if hasattr(frame, "index") else ()
    columns += [(str(name), frame.index.get_level_values(name)) for name in indices if name and name not in frame]
    short = [_short_name(header) for header, _ in columns]
    job.columns = [header if header.isidentifier() else name for (header, _), name in zip(columns, short, strict=True)]
    data = {}
    for name in sorted(used):
        found = [pair for pair in columns if pair[0] == name]
        # Otherwise `pi` would mean a column 'PI', and not the constant.
        if not found and name not in ("pi", "inf", "and", "or", "not"):
            found = [pair for pair, other in zip(columns, short, strict=True) if other == name.lower()]
        if len(found) > 1:
            raise _refusal(name, f"The data frame has several such columns: {', '.join(repr(h) for h, _ in found)}.")
        if found:
            data[name] = _entry(name, found[0][1], True, job.levels)
    if not data:
        names = ", ".join(job.columns[:50])
        warn(f"The job uses none of the data frame's columns, which are {names}.")
    return data


def _short_name(header: str) -> str:
    """'Flow Rate (m³/s)' is `flow_rate`, as in an uploaded table."""
    bare = re.sub(r"(?<!\blog)(?<!\bln)(?<!\bsqrt)(?<!\blog10)[(\[][^()\[\]]*[)\]]", " ", header)
    name = "_".join(re.findall(r"\w+", bare) or re.findall(r"\w+", header)).lower()
    return name if name.isidentifier() else f"column_{name}"


def _entry(name: str, given: Any, is_used: bool, levels: Levels) -> Any:
    """An entry of `data` as numbers; `...` if it is not numbers and is not needed."""
    values = plain(given, is_data=True)
    if not isinstance(values, list) or _all_numbers(values):
        return values
    if not is_used:
        return ...
    if _is_frame(given := _collected(given)):
        header = next(header for header, column in _columns(given) if not _all_numbers(plain(column, is_data=True)))
        raise _refusal(name, f"A matrix holds only numbers, unlike its column {header!r}. Drop or encode that column.")
    if any(isinstance(value, list | dict) for value in values):
        raise _refusal(name, "A matrix holds only numbers, in rows of one length.")
    order = list(dict.fromkeys(value for value in values if value is not None))
    if str(dtype := getattr(given, "dtype", "")).lower().startswith(("categor", "enum")):
        # A Polars Categorical, unlike its Enum, declares no order.
        order = order if str(dtype).startswith("Categorical") else _listed(dtype.categories)  # type: ignore[union-attr]
    elif all(isinstance(label, str) and label.lower() in _TRUTHS for label in order):
        return [value and _TRUTHS[value.lower()] for value in values]
    else:
        _check_labels(name, order)
    levels[name] = list(map(str, order))
    indices = {label: index for index, label in enumerate(order)}
    return [None if value is None else indices[value] for value in values]


def _all_numbers(values: Sequence[Any]) -> bool:
    types = set(map(type, values)) - {type(None)}
    if list in types:
        return all(_all_numbers(row if isinstance(row, list) else [row]) for row in values)
    return all(issubclass(each, Number) for each in types)


def _check_labels(name: str, labels: list[Any]) -> None:
    """Indices in place of measurements or dates would give a wrong result unnoticed."""
    otherwise = "If its values are labels, give the column a categorical type."
    for label in labels:
        if hasattr(label, "isoformat") or hasattr(label, "total_seconds") or _DATE.match(str(label)):
            raise _refusal(name, f"{label} is a date or a time. Turn it into a number, such as days. {otherwise}")
        with suppress(ValueError, TypeError):
            float(label.replace(",", "") if isinstance(label, str) else label)
            raise _refusal(
                name, f"The column is text, but holds the number {label}. Convert it to numbers. {otherwise}"
            )
    if sum(str(label).lower() in _TRUTHS for label in labels) > 1:
        raise _refusal(name, f"The column mixes true and false with other words. Convert it to numbers. {otherwise}")


def _refusal(name: str, detail: str) -> InvalidRequest:
    pointer = f"/data/{name}"
    errors = [{"pointer": pointer, "detail": detail}]
    return InvalidRequest({"status": 422, "detail": f"{pointer}: {detail}", "errors": errors})


def _free_names(spec: Json, variants: Any) -> set[str]:
    """The names that the job's expressions read and that it does not define."""
    parts = [spec, spec["model"]] if isinstance(spec.get("model"), dict) else [spec]
    fields = [(name, value) for part in parts for name, value in part.items() if name != "model"]
    own = {name for field, value in fields if field in _DEFINING and isinstance(value, dict) for name in value}
    texts = [value for field, value in fields if field not in _WITHOUT_EXPRESSIONS]
    texts += [list(value) for field, value in fields if field == "observe" and isinstance(value, dict)]
    return set(_names([texts, variants])) - own - ({"t"} if "transition" in spec else set())


def _names(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield from _USED_NAME.findall(value)
    elif isinstance(value, dict):
        for key, item in value.items():  # In a definition over time, `t` is its own.
            yield from (name for name in _names(item) if name != "t" or key not in ("transition", "derivative"))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _names(item) if isinstance(item, str | dict | list) else ()
