"""Imported before anything else, to keep the current folder from shadowing modules under `python -m reweigh`.

Python puts that folder first on the import path, where a user's `workers.py` or `random.py` would be taken for
ours or its own. This module may import only what the interpreter has loaded already.
"""

import os
import sys


def _run_as_module() -> bool:
    """While Python looks for the module that `-m` names, `sys.argv` has "-m" in the place of that name."""
    return sys.argv[:1] == ["-m"] and sys.orig_argv[-len(sys.argv)].endswith("reweigh")


if _run_as_module() and not sys.flags.safe_path:
    _folder = sys.path.pop(0)
    if _folder == os.path.dirname(os.path.dirname(__file__)):
        # A checkout is where the other packages are too. It goes after Python's library, and before any installed copy.
        sys.path.insert(
            next((i for i, path in enumerate(sys.path) if path.endswith("-packages")), len(sys.path)), _folder
        )
