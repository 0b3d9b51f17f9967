"""The known name that a mistyped one was probably meant to be."""

from collections.abc import Iterable
from difflib import get_close_matches
from heapq import nlargest
from itertools import islice, pairwise

_LONGEST = 60
_MOST_CONSIDERED = 2000
_MOST_COMPARED = 50


def nearest(name: str, known: Iterable[str], count: int = 1, cutoff: float = 0.6) -> list[str]:
    """Up to `count` of the known names, the closest first, whatever their letter case."""
    name = name[:_LONGEST].lower()
    candidates = {other[:_LONGEST].lower(): other for other in islice(known, _MOST_CONSIDERED)}
    pairs = set(pairwise(f" {name} "))

    def overlap(other: str) -> float:
        others = set(pairwise(f" {other} "))
        return len(pairs & others) / len(pairs | others)

    # difflib takes up to a millisecond a name, so shared pairs of letters choose which ones it sees.
    shortlist = nlargest(_MOST_COMPARED, candidates, key=overlap)
    return [candidates[match] for match in get_close_matches(name, shortlist, count, cutoff)]
