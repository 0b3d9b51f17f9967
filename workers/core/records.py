"""Immutable plain data that can be checkpointed without pickle."""

import dataclasses
from enum import StrEnum
from typing import Any, ClassVar, dataclass_transform

import msgpack
import numpy as np

_RECORD, _TUPLE, _ARRAY, _SCALAR = range(4)
_CLASSES: dict[str, type["Record"]] = {}


@dataclass_transform(frozen_default=True, eq_default=False)
class Record:
    """A frozen dataclass of records, NumPy arrays, tuples, lists, dicts, strings, numbers and None."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        _CLASSES[_name(cls)] = cls


def encode(value: object) -> bytes:
    return msgpack.packb(value, default=_pack, strict_types=True)


def decode(data: bytes) -> Any:
    """Undo `encode`. Only subclasses of `Record` are ever constructed."""
    return msgpack.unpackb(data, ext_hook=_unpack, strict_map_key=False)


def _name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def _pack(value: object) -> msgpack.ExtType | str:
    if isinstance(value, StrEnum):
        return value.value  # It comes back as a string, which equals the member.
    if isinstance(value, Record):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return msgpack.ExtType(_RECORD, encode([_name(type(value)), fields]))
    if isinstance(value, tuple):
        return msgpack.ExtType(_TUPLE, encode(list(value)))
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        code = _ARRAY if isinstance(value, np.ndarray) else _SCALAR
        return msgpack.ExtType(code, encode([value.dtype.str, list(value.shape), value.tobytes()]))
    raise TypeError(f"{type(value).__name__} is not plain data")


def _unpack(code: int, data: bytes) -> object:
    parts = decode(data)
    if code == _RECORD:
        return _CLASSES[parts[0]](**parts[1])
    if code == _TUPLE:
        return tuple(parts)
    dtype, shape, raw = parts
    array = np.frombuffer(raw, dtype).reshape(shape).copy()
    return array if code == _ARRAY else array[()]
