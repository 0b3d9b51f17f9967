"""Source files as far as they decide what a program does, for hashes that should outlive an edit to the prose."""

import re
from pathlib import Path

# Python's own parser would take a second over the project, at each start of each worker.
_STRING_OR_COMMENT = re.compile(
    r"""( \#[^\n]*
        | \"\"\"(?:[^"\\]++|\\.|"(?!""))*+\"\"\" | '''(?:[^'\\]++|\\.|'(?!''))*+'''
        | "(?:[^"\\\n]++|\\.)*+" | '(?:[^'\\\n]++|\\.)*+' )""",
    re.VERBOSE | re.DOTALL,
)
_STARTS_LINE = re.compile(r"(?<!\\)\n *[rR]?\Z")
_ENDS_LINE = re.compile(r" *(\n|\Z)")
_EMPTY_ENDS = re.compile(r"\s+\n")


def code_of(path: Path) -> bytes:
    """The file without its comments, docstrings and blank lines."""
    pieces = _STRING_OR_COMMENT.split("\n" + path.read_text(encoding="utf-8") + "\n")
    kept, code, depth = [], pieces[0], 0
    for before, token, after in zip(pieces[:-1:2], pieces[1::2], pieces[2::2], strict=True):
        depth += sum(map(before.count, "([{")) - sum(map(before.count, ")]}"))
        if token.startswith("#"):
            code += after
        elif depth == 0 and _STARTS_LINE.search(before) and _ENDS_LINE.match(after):
            code = code.rstrip("rR") + after
        else:
            kept += [_EMPTY_ENDS.sub("\n", code), token]
            code = after
    return "".join([*kept, _EMPTY_ENDS.sub("\n", code)]).encode()
