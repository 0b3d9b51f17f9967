"""A name for the mathematics: two processes that share it turn one chunk into the same bits."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

from workers.sources import code_of

LIBRARIES = ("numpy", "scipy", "numba", "llvmlite")


@cache
def sampler_version() -> str:
    engines = Path(__file__).parent
    digest = hashlib.sha256(" ".join(map(version, LIBRARIES)).encode())
    for path in sorted(engines.parent.rglob("*.py")):
        if path.parent != engines:
            digest.update(code_of(path))
    return digest.hexdigest()[:16]
