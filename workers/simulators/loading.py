"""Import a source of functions, and read what each declares. This runs only in a host process."""

import hashlib
import importlib
import inspect
import pickle
import sys
import sysconfig
from collections.abc import Callable
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any

from workers.simulators.simulator import Simulator, Source

OPTIONS = "__reweigh__"
"""The attribute in which `reweigh.function` leaves its options."""

Loaded = dict[str, tuple[Simulator, Callable[..., Any]]]


class SourceError(Exception):
    """A source that imports, but does not offer functions as it should."""


def load(source: Source) -> Loaded:
    sys.path.extend(folder for folder in source.folders if folder not in sys.path)
    if source.kind == "objects":
        functions, code = pickle.loads(source.content), source.content
    else:
        module = _run_file(source) if source.kind == "file" else importlib.import_module(source.name)
        marked = (value for value in vars(module).values() if isinstance(getattr(value, OPTIONS, None), dict))
        functions, code = list({id(each): each for each in marked}.values()), _code(source, module)
    if not functions:
        raise SourceError("It has no function marked with @reweigh.function.")
    loaded: Loaded = {}
    for function in functions:
        simulator = _described(function, source, code)
        if simulator.name in loaded:
            raise SourceError(f"It has two functions named {simulator.name}.")
        loaded[simulator.name] = simulator, function
    return loaded


def _run_file(source: Source) -> ModuleType:
    stem = Path(source.name).stem
    module = ModuleType(f"{stem}_functions" if stem in sys.modules or stem in sys.stdlib_module_names else stem)
    module.__file__ = source.name
    sys.modules[module.__name__] = module
    exec(compile(decode_source(source.content), source.name, "exec"), vars(module))  # noqa: S102 (the operator's file)
    return module


def _code(source: Source, module: ModuleType) -> bytes:
    """The module's text, and that of all it has imported from its own folder or package."""
    if not module.__file__:
        return b""
    top = sys.modules[module.__name__.partition(".")[0]] if source.kind == "module" else module
    folder = Path(top.__file__ or module.__file__).parent
    libraries = [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]
    foreign = [library for library in libraries if library.is_relative_to(folder)]
    texts = [source.content or Path(module.__file__).read_bytes()]
    for name, other in sorted(sys.modules.copy().items()):
        path = Path(getattr(other, "__dict__", {}).get("__file__") or "")
        own = path.is_relative_to(folder) and not any(map(path.is_relative_to, foreign))
        if own and other is not module and name.partition(".")[0] not in ("reweigh", "workers") and path.is_file():
            texts.append(path.read_bytes())
    return b"\0".join(texts)


def _described(function: Callable[..., Any], source: Source, code: bytes) -> Simulator:
    options = dict(getattr(function, OPTIONS))
    version = hashlib.sha256(options.pop("identity", code) + repr(options.pop("version")).encode()).hexdigest()[:16]
    description = inspect.cleandoc(options.pop("description") or "")
    return Simulator(source=source, version=version, description=description, **options)
