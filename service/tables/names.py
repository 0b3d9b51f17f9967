"""Headers to names that expressions can use."""

import re
import unicodedata
from collections import Counter

from workers.language.syntax import KEYWORDS, NAME

# A column of such a name would hide the constant, or could not be written.
RESERVED = KEYWORDS | {"pi", "π", "inf"}
_UNITS = re.compile(r"(?<!\blog)(?<!\bln)(?<!\bsqrt)(?<!\blog10)[(\[][^()\[\]]*[)\]]")


def usable_names(headers: list[str]) -> list[str]:
    """Lower case without units, as far as that tells the columns apart; then with units, then as written."""
    headers = [unicodedata.normalize("NFKC", header[:200]) for header in headers]
    short = [_slug(_UNITS.sub(" ", header)) or _slug(header) for header in headers]
    short = [name or f"column_{place}" for place, name in enumerate(short, 1)]
    full = [_slug(header) or name for header, name in zip(headers, short, strict=True)]
    names = [name.lower() for name in short]
    for longer in ([name.lower() for name in full], full):
        counts = Counter(names)
        names = [name if counts[name] == 1 else other for name, other in zip(names, longer, strict=True)]
    # No twin keeps the bare name: a job that uses it would get one of the two by chance.
    counts, taken = Counter(names), set(names)
    for place, name in enumerate(names):
        if counts[name] > 1:
            names[place] = next(f"{name}_{n}" for n in range(1, 2 * len(names) + 1) if f"{name}_{n}" not in taken)
            taken.add(names[place])
    return names


def _slug(header: str) -> str:
    name = "_".join(re.findall(r"\w+", header.replace("İ", "I")))
    if name and not NAME.fullmatch(name):
        return f"column_{name}"
    return f"{name}_" if name.lower() in RESERVED else name
