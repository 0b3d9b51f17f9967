"""Compiled kernels on disk. Any fault in reading is a miss, and any fault in writing is ignored.

This takes the place of Numba's own cache, which lets such faults escape, runs whatever a damaged file holds, and
misses a change to a callee or a constant in another file. It stands on Numba's internals, so `pyproject.toml` allows
one minor release of Numba.
"""

import hashlib
import os
import pickle
import secrets
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from workers.sources import code_of

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def keep_on_disk(kernel: Any, options: Mapping[str, Any]) -> None:
    """Have a Numba dispatcher, made with these options, load and save its machine code."""
    kernel._cache = KernelCache(kernel.py_func, options)


class KernelCache:
    """One function's machine code: a file for each signature, named by a hash of all that the code depends on."""

    def __init__(self, function: Any, options: Mapping[str, Any]) -> None:
        self._function = function
        # Read now, since an upgrade may replace the files under a running process.
        sources = sorted(_sources(function.__globals__, {}).values())
        versions = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
        self._identity = repr((function.__module__, function.__qualname__, sorted(options.items()), versions, sources))

    @property
    def cache_path(self) -> Path:
        user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        return Path(os.environ.get("NUMBA_CACHE_DIR") or Path(user_cache, "reweigh"))

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(Exception):
            path = self._path(signature, context.codegen())
            content = path.read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(path, payload):
                return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # The code holds addresses in this process.
            return
        path, payload = self._path(signature, result.codegen), dumps(result._reduce())
        unfinished = path.with_suffix(f".{secrets.token_hex(8)}.tmp")
        with suppress(OSError):
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                unfinished.write_bytes(_checksum(path, payload) + payload)
                unfinished.replace(path)
            finally:
                unfinished.unlink(missing_ok=True)

    def _path(self, signature: Any, codegen: Any) -> Path:
        closure = dumps([cell.cell_contents for cell in self._function.__closure__ or ()])
        key = repr((self._identity, str(signature), codegen.magic_tuple(), closure))
        return self.cache_path / f"{self._function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.nbc"


def _checksum(path: Path, payload: bytes) -> bytes:
    """It covers the name too, so that one kernel's file cannot pass for another's."""
    return hashlib.sha256(path.name.encode() + payload).digest()


def _sources(names: Mapping[str, Any], seen: dict[str, str]) -> dict[str, str]:
    """A hash of a module's code and of the constants that it imports, and the same wherever its kernels can reach."""
    if (file := names["__file__"]) in seen:
        return seen
    seen[file] = ""
    digest = hashlib.sha256(_code_hash(file))
    for name, value in names.items():
        if isinstance(value, int | float | np.number | np.ndarray):
            digest.update(name.encode() + np.asarray(value).tobytes())
        elif isinstance(value, tuple) and all(isinstance(item, int | float) for item in value):
            digest.update(repr((name, value)).encode())
        elif isinstance(value, type) and issubclass(value, tuple):
            digest.update(repr(getattr(value, "_fields", ())).encode())
        elif isinstance(value, ModuleType) and value.__name__.startswith("workers."):
            _sources(vars(value), seen)
        elif type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__"):  # Kernels and intrinsics.
            _sources(value.__wrapped__.__globals__, seen)
    seen[file] = digest.hexdigest()
    return seen


@cache
def _code_hash(file: str) -> bytes:
    return hashlib.sha256(code_of(Path(file))).digest()
