"""A name for the mathematics: two processes that share it turn one chunk into the same bits."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path


@cache
def sampler_version() -> str:
    engines = Path(__file__).parent
    digest = hashlib.sha256(" ".join(version(name) for name in ("numpy", "scipy", "numba")).encode())
    for path in sorted(engines.parent.rglob("*.py")):
        if path.parent != engines:
            digest.update(path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()[:16]
