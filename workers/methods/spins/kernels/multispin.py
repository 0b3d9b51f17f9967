"""Multi-spin coding: sweeps of 512 configurations at once, with one bit for each spin.

It serves two colours with no field, where all couplings are small multiples of one size. Eight blocks of `sweeps.py`
become the eight bits of one block's bytes. A flip's cost then depends only on how many of the site's couplings are
unsatisfied, which a few logical operations count for all configurations.

The random decisions come from masks: for each cost, a ring of bytes in which every bit is set at the right share of
the places. A site reads them all at one random place. Each configuration thus gets exactly the right chances, but
the configurations are not quite independent of each other, so errors must come from whole populations.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats, Ints
from workers.compiled import compiled, inner, lean_inlined, random_bits
from workers.lanes import LANES, Lanes, convert, load, spread, store, window
from workers.targets.spins import Colors, Graph

BITS = 8
MOST_LINKS = 6
_RING = 1024
_STRIDE = _RING + LANES
_GROUP = 8
"""Couplings are counted so many at a time."""
_DIGITS = 48
# Within a sweep the keys come from a linear congruential generator, which takes a tenth less time than `random_bits`.
# Only their upper bits are used, and each sweep starts from a fresh key.
_MULTIPLIER = np.uint64(0xD1342543DE82EF95)


class Links(NamedTuple):
    """A graph with equal couplings, each repeated as often as its multiple. A site's link to itself is padding."""

    neighbours: NDArray[np.uint32]
    """(sites, 4 or 6). Here and in `pairs`, a site is given by the index of its first byte."""
    repels: NDArray[np.uint8]
    """For each of those, 0 or 255."""
    degrees: NDArray[np.uint8]
    pairs: NDArray[np.uint32]
    """For each link in turn, its two ends and whether it repels."""
    signed: bool
    """Whether any repels."""
    step: float
    """The energy of leaving one unsatisfied."""
    lowest: float
    """The energy if all were satisfied."""


def links_of(graph: Graph) -> Links | None:
    """None if multi-spin coding cannot serve the graph."""
    if graph.colors > 2 or graph.has_field or not graph.step:
        return None
    sites, repeats = len(graph.fields), np.abs(graph.multiples)
    owners = np.repeat(np.repeat(np.arange(sites), np.diff(graph.starts)), repeats)
    others, signs = np.repeat(graph.neighbours, repeats), np.repeat(255 * (graph.multiples < 0), repeats)
    degrees = np.bincount(owners, minlength=sites)
    if degrees.max() > MOST_LINKS:
        return None
    neighbours = np.repeat(np.arange(sites, dtype=np.uint32)[:, None], 4 if degrees.max() <= 4 else MOST_LINKS, axis=1)
    used, repels = np.arange(neighbours.shape[1]) < degrees[:, None], np.zeros(neighbours.shape, np.uint8)
    neighbours[used], repels[used] = others, signs
    pairs = np.stack([owners * LANES, others * LANES, signs], axis=1)[others < owners].astype(np.uint32)
    lowest = -graph.step * float((pairs[:, 2] == 0).sum())
    pairs = np.pad(pairs, ((0, -len(pairs) % _GROUP), (0, 0))).ravel()
    return Links(neighbours * LANES, repels, degrees.astype(np.uint8), pairs, bool(signs.any()), graph.step, lowest)


class Masks(NamedTuple):
    """Two rings for each cost: one with its chance rounded down to a whole number of places, and one rounded up."""

    rings: Colors
    order: Ints
    """(BITS, places): the random order in which each bit takes the places."""
    taken: Ints
    """For each ring, how many places its bits have."""
    choices: NDArray[np.uint64]
    """By cost plus `MOST_LINKS`. With 32 random bits added, the upper half is the ring to read."""


def new_masks(rng: np.random.Generator) -> Masks:
    rings, order = 2 * (MOST_LINKS + 1), rng.permuted(np.tile(np.arange(_RING), (BITS, 1)), axis=1)
    return Masks(np.zeros(rings * _STRIDE, np.uint8), order, np.zeros(rings, np.int64), np.zeros(rings, np.uint64))


@inner
def _set_chances(masks: Masks, unit_cost: float, damping: float) -> None:
    """The Metropolis rule, with a share `damping` of all flips refused."""
    places, factor = (1 - damping) * _RING, math.exp(-unit_cost)
    for cost in range(MOST_LINKS + 1):
        whole = int(places)
        masks.choices[MOST_LINKS + cost] = (2 * cost << 32) + int((places - whole) * 2.0**32)
        masks.choices[MOST_LINKS - cost] = masks.choices[MOST_LINKS]
        for up in range(2):
            ring, wanted = 2 * cost + up, min(whole + up, _RING)
            for rank in range(min(wanted, masks.taken[ring]), max(wanted, masks.taken[ring])):
                for bit in range(BITS):
                    place = ring * _STRIDE + masks.order[bit, rank]
                    masks.rings[place] ^= 1 << bit
                    if masks.order[bit, rank] < LANES:
                        masks.rings[place + _RING] ^= 1 << bit
            masks.taken[ring] = wanted
        places *= factor


@lean_inlined
def _mask(masks: Masks, choice: int, key: np.uint64) -> Lanes:
    """The key's top ten bits give the place, and its next 32 the rounding."""
    ring = (masks.choices[np.uint64(choice)] + np.uint32(key >> np.uint64(22))) >> np.uint64(32)
    return window(masks.rings, ring * np.uint64(_STRIDE) + (key >> np.uint64(54)))


@lean_inlined
def _sweep_of_width(bits: Colors, links: Links, masks: Masks, width: int, key: np.uint64) -> None:
    for site in range(np.uint64(len(links.degrees))):
        old = load(bits, site)
        # Where at least one, two and three couplings are unsatisfied.
        one = two = three = spread(np.uint8(0))
        for slot in range(width):
            unsatisfied = old ^ window(bits, links.neighbours[site, slot])
            if links.signed:
                unsatisfied = unsatisfied ^ links.repels[site, slot]
            one, two, three = one | unsatisfied, two | (one & unsatisfied), three | (two & unsatisfied)
        key = key * _MULTIPLIER + np.uint64(1)
        dearest = MOST_LINKS + links.degrees[site]
        flips = _mask(masks, dearest, key) | (one & _mask(masks, dearest - 2, key))
        flips = flips | (two & _mask(masks, dearest - 4, key))
        if width > 4:
            flips = flips | (three & _mask(masks, dearest - 6, key))
        store(bits, site, old ^ flips)


@inner
def _sweep(bits: Colors, links: Links, masks: Masks, key: np.uint64) -> None:
    # A fixed width unrolls.
    if links.neighbours.shape[1] == 4:
        _sweep_of_width(bits, links, masks, 4, key)
    else:
        _sweep_of_width(bits, links, masks, MOST_LINKS, key)


@lean_inlined
def _added(first: Lanes, second: Lanes, third: Lanes) -> tuple[Lanes, Lanes]:
    """The sum of three bits, as its low digit and its carry."""
    odd = first ^ second
    return odd ^ third, (first & second) | (odd & third)


@lean_inlined
def _add_two_links(ones: Lanes, bits: Colors, links: Links, link: int) -> tuple[Lanes, Lanes]:
    pairs, at = links.pairs, 3 * link
    first = window(bits, pairs[np.uint64(at)]) ^ window(bits, pairs[np.uint64(at + 1)])
    second = window(bits, pairs[np.uint64(at + 3)]) ^ window(bits, pairs[np.uint64(at + 4)])
    if links.signed:
        first, second = first ^ pairs[np.uint64(at + 2)], second ^ pairs[np.uint64(at + 5)]
    return _added(ones, first, second)


@inner
def _count_unsatisfied(bits: Colors, links: Links, digits: Colors, groups: int) -> int:
    """Add to a count whose rows 2k and 2k + 1 are both worth 2^k. Gives the `groups` added so far.

    A carry waits in the odd row until a second one comes, so that few go far (carry-save addition).
    """
    ones, twos, fours = load(digits, 0), load(digits, 2), load(digits, 4)
    for link in range(0, len(links.pairs) // 3, _GROUP):
        ones, first = _add_two_links(ones, bits, links, link)
        ones, second = _add_two_links(ones, bits, links, link + 2)
        twos, earlier = _added(twos, first, second)
        ones, first = _add_two_links(ones, bits, links, link + 4)
        ones, second = _add_two_links(ones, bits, links, link + 6)
        twos, later = _added(twos, first, second)
        fours, carry = _added(fours, earlier, later)
        row, waiting = 6, groups
        while waiting & 1:
            digit, carry = _added(load(digits, row), load(digits, row + 1), carry)
            store(digits, row, digit)
            store(digits, row + 1, spread(np.uint8(0)))
            row, waiting = row + 2, waiting >> 1
        store(digits, row + 1, carry)
        groups += 1
    store(digits, 0, ones)
    store(digits, 2, twos)
    store(digits, 4, fours)
    return groups


@inner
def _read_out(
    digits: Colors, groups: int, scale: float, lowest: float, energies: Floats, first: int, blocks: int
) -> None:
    """Turn a count into the energies of some blocks, and clear it."""
    used = 3
    while groups >> (used - 3):
        used += 1
    for bit in range(blocks):
        count = spread(np.float64(0))
        for digit in range(used - 1, -1, -1):
            both = ((load(digits, 2 * digit) >> bit) & 1) + ((load(digits, 2 * digit + 1) >> bit) & 1)
            count = count + count + convert(both, np.float64)
        store(energies, first + bit, count * scale + lowest)
    for row in range(2 * used):
        store(digits, row, spread(np.uint8(0)))


@inner
def _pack(spins: Colors, first: int, blocks: int, bits: Colors) -> None:
    sites = spins.shape[1]
    for site in range(sites):
        byte = spread(np.uint8(0))
        for bit in range(blocks - 1, -1, -1):
            byte = byte + byte + load(spins, (first + bit) * sites + site)
        store(bits, site, byte)


@inner
def _unpack(bits: Colors, spins: Colors, first: int, blocks: int) -> None:
    sites = spins.shape[1]
    for bit in range(blocks):
        for site in range(sites):
            store(spins, (first + bit) * sites + site, (load(bits, site) >> bit) & 1)


@compiled
def anneal(
    spins: Colors, links: Links, masks: Masks, betas: Floats, dampings: Floats, repeats: int, state: np.uint64
) -> tuple[Floats, Floats]:
    """Sweep in place `repeats` times at each of `betas`.

    Gives each lane's last energy, and the mean of its energies on arrival at each beta.
    """
    last, means = np.empty((len(spins), LANES)), np.empty((len(spins), LANES))
    bits, digits = np.empty(spins.shape[1] * LANES, np.uint8), np.zeros(2 * _DIGITS * LANES, np.uint8)
    none = int(np.int64(0))  # A literal would have the count compiled twice.
    for first in range(0, len(spins), BITS):
        blocks, groups = min(BITS, len(spins) - first), none
        _pack(spins, first, blocks, bits)
        for step in range(len(betas)):
            groups = _count_unsatisfied(bits, links, digits, groups)
            _set_chances(masks, abs(betas[step]) * links.step, dampings[step])
            for _ in range(repeats):
                state, key = random_bits(state)
                _sweep(bits, links, masks, key)
        _unpack(bits, spins, first, blocks)
        _read_out(digits, groups, links.step / len(betas), links.lowest, means, first, blocks)
        groups = _count_unsatisfied(bits, links, digits, none)
        _read_out(digits, groups, links.step, links.lowest, last, first, blocks)
    return last.ravel(), means.ravel()
