"""How the chunks of a long phase are merged, so that a worker can take many at once and the bits stay the same.

An old phase reports only at the end of each *span* of chunks, and spans grow with its age. Within a span, tallies
merge as a binary tree. So any aligned *block* of 2, 4, 8, … chunks has one tally, whether a worker merged it or the
service did, chunk by chunk. The size of a block is then free to follow the clock and the number of workers.
"""

from collections.abc import Callable
from typing import Any

from workers.core.records import Record

# A span is at most one part in this many of the phase so far, which bounds how far a job overshoots its target.
SPANS_PER_DOUBLING = 64
LONGEST_SPAN = 256


class Block(Record):
    """The merged tally of `count` chunks in a row."""

    count: int
    tally: Any


def span(place: int) -> int:
    """The length of the span that holds this place. It is a power of two, and divides the span's first place."""
    return min(_power_of_two(place // SPANS_PER_DOUBLING), LONGEST_SPAN)


def ends_span(end: int) -> bool:
    """Whether a span ends just before this place."""
    return end % span(end - 1) == 0


def largest_block(place: int, most: int) -> int:
    """The most chunks, up to `most`, that make a block from this place on."""
    return min(_power_of_two(most), span(place), place & -place or 1)


def joined(blocks: tuple[Block, ...], end: int, merge: Callable[[Any, Any], Any]) -> tuple[Block, ...]:
    """The blocks that end at `end`, with each pair of halves merged, as carries are in a binary counter."""
    while len(blocks) > 1 and blocks[-2].count == blocks[-1].count and end % (2 * blocks[-1].count) == 0:
        blocks = (*blocks[:-2], Block(2 * blocks[-1].count, merge(blocks[-2].tally, blocks[-1].tally)))
    return blocks


def _power_of_two(most: int) -> int:
    return 1 << (max(most, 1).bit_length() - 1)
