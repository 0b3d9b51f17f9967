"""A Markov chain of whole walks, in which each walk with m contacts has the weight 1 / `counts`[m].

The moves suit compact walks, which pivots cannot move.

- A transfer takes a run of one or two sites out of the walk and puts a new run in, at the same place or another. The
  sites between slide along the old path. This includes flips of a corner, crankshafts, reptation, and the pull moves
  of Lesh, Mitzenmacher and Whitesides (2003) as far as those can be reversed.
- A rewiring keeps the sites. It joins two that touch and reverses the part between them, as an end's backbite does.

The walk lives on a dense grid whose cell numbers wrap around, so that it may drift.
"""

from typing import Any, NamedTuple

import numpy as np

from workers.arrays import Floats, Ints
from workers.compiled import lean, lean_inlined, random_bits, random_unit
from workers.methods.walks.kernels.grid import Grid
from workers.methods.walks.settings import FLAT
from workers.targets.sites import ORIGIN, coordinates, pack
from workers.targets.walks import Walks

_EMPTY, _INERT, _STICKY = 0, 1, 2
_BACKBITE, _REWIRING, _ENDS, _SINGLE, _PAIR, _PAIR_AND_END, _PAIR_ANYWHERE = range(7)
"""The kinds of move. All but the first two are transfers: of a site between the ends or nearby, and then of a pair."""
_TRIES = 16
"""A pair that may go anywhere tries so many places. The walk without it is the same for the move and its reverse, and
so is the chance that a try fails."""


class Chain(NamedTuple):
    """The walk, its lattice and its weights."""

    counts: Floats
    """By contacts. A level with 0 is yet to be found, and then takes the count of the level that it was found from."""
    kinds: Ints
    """By random byte, the kind of move."""
    letters: Ints
    """By site, `_INERT` or `_STICKY`."""
    offsets: Ints
    """By direction, between cells."""
    moves: Ints
    """By direction, packed."""
    strides: tuple[int, int, int]
    is_bipartite: bool
    grid: Ints
    """By cell, the letter there."""
    path: Ints
    """By site, its cell."""
    changes: Ints
    """The cells that the present move has painted, each with the letter that it had."""
    best: Ints
    """As that of a `Walker`."""


def suits(walks: Walks) -> bool:
    """The moves are known to reach all walks only in open space. On the honeycomb they would need longer runs."""
    is_open = walks.steps_are_alike and not walks.side and not walks.lattice.alternates
    return is_open and walks.steps >= 6


def new_chain(walks: Walks, counts: Floats, best: Ints) -> Chain:
    """One that has yet to `load` a walk. Without `counts`, it only stands in for a chain that is never run."""
    lattice, grid = walks.lattice, Grid(walks.lattice, walks.steps)
    x, y, z = (grid.side ** np.arange(lattice.dimensions) @ np.array(lattice.to_cells)).tolist()
    return Chain(
        counts,
        np.repeat(np.arange(7, dtype=np.uint8), FLAT.protein_moves if walks.sequence else FLAT.homopolymer_moves),
        np.where(walks.sticky, _STICKY, _INERT).astype(np.uint8),
        grid.offsets,
        pack(lattice.moves),
        (x, y, z),
        lattice.is_bipartite,
        np.zeros(grid.wrapped_cells if len(counts) else 1, np.uint8),
        np.zeros(walks.steps + 1, np.int64),
        np.zeros((walks.steps + 8, 2), np.int64),
        best,
    )


@lean
def load(chain: Chain, positions: Ints) -> None:
    """Replace the walk."""
    for site in range(len(chain.path)):
        chain.grid[_slot(chain, chain.path[site])] = _EMPTY
    for site in range(len(chain.path)):
        x, y, z = coordinates(positions[site])
        chain.path[site] = x * chain.strides[0] + y * chain.strides[1] + z * chain.strides[2]
        chain.grid[_slot(chain, chain.path[site])] = chain.letters[site]


@lean_inlined
def trace(chain: Chain, positions: Ints) -> None:
    """Fill `positions` with the walk, moved to the origin."""
    position = positions[0] = ORIGIN
    for site in range(1, len(chain.path)):
        bond = chain.path[site] - chain.path[site - 1]
        for direction in range(len(chain.offsets)):
            position += chain.moves[direction] * (bond == chain.offsets[direction])
        positions[site] = position


@lean
def wander(
    chain: Chain, level: int, moves: int, lowest: int, gate: int, gain: float, state: np.uint64
) -> tuple[np.uint64, int, int]:
    """Try so many `moves` from a walk with `level` contacts. Gives the level that it ends at, and the moves tried.

    Moves to below `lowest` are refused. The chain stops as soon as it rises above `gate`, or falls back to it. After
    each move the count of the present level is multiplied by `gain` (Wang and Landau 2001).
    """
    sites, counts, is_above = len(chain.path), chain.counts, level > gate
    for move in range(moves):
        counts[np.uint64(level)] *= gain
        state, bits = random_bits(state)
        state, more = random_bits(state)
        kind, end = chain.kinds[bits & np.uint64(255)], (sites - 1) * int(np.int64(bits >> np.uint64(8) & np.uint64(1)))
        more, direction = _digit(more, len(chain.offsets))
        more, other = _digit(more, len(chain.offsets))
        first = second = run = 0
        if kind <= _REWIRING:
            site = end if kind == _BACKBITE else _digit(bits >> np.uint64(16), sites)[1]
            start, stop = _rewiring(chain, site, 1 if end else -1, direction)
            if start >= stop:
                continue
            painted, gained = _paint_reversed(chain, start, stop)
        else:
            run = 1 if kind <= _SINGLE else 2
            start, stop = _places(chain, kind, run, end > 0, bits >> np.uint64(16), more >> np.uint64(32))
            if stop < 0 or stop > sites - run or not _can_remove(chain, start, stop, run):
                continue
            fits, first, second = _new_run(chain, start, stop, run, direction, other)
            for _ in range(_TRIES if kind == _PAIR_ANYWHERE else 0):
                state, more = random_bits(state)
                stop = _digit(more >> np.uint64(32), sites - 1)[1]
                more, direction = _digit(more, len(chain.offsets))
                fits, first, second = _new_run(chain, start, stop, run, direction, _digit(more, len(chain.offsets))[1])
                if fits:
                    break
            if not fits:
                continue
            painted, gained = _paint_transfer(chain, start, stop, run, first, second)
        state, unit = random_unit(state)
        if run == 2:
            # A pair at an end takes two random directions, and any other pair takes one.
            unit *= len(chain.offsets) if start == 0 or start == sites - 2 else 1
            unit /= len(chain.offsets) if stop == 0 or stop == sites - 2 else 1
        if level + gained < lowest or unit * counts[level + gained] >= counts[level]:
            for change in range(painted - 1, -1, -1):
                chain.grid[np.uint64(chain.changes[change, 0])] = chain.changes[change, 1]
            continue
        if run:
            _transfer(chain.path, start, stop, run, first, second)
        else:
            _reverse(chain.path, start, stop)
        if counts[level + gained] == 0:
            counts[level + gained] = counts[level]
        level += gained
        if level > chain.best[0]:
            chain.best[0] = level
            trace(chain, chain.best[1:])
        if (level > gate) != is_above:
            return state, level, move + 1
    return state, level, moves


@lean_inlined
def _digit(bits: Any, base: int) -> tuple[Any, int]:
    """A random number below `base` from the lower 32 `bits`, and the bits with those renewed."""
    low = np.uint64(0xFFFFFFFF)
    product = (bits & low) * np.uint64(base)
    return bits & ~low | product & low, int(np.int64(product >> np.uint64(32)))


@lean_inlined
def _slot(chain: Chain, cell: int) -> Any:
    return np.uint64(cell & len(chain.grid) - 1)


@lean_inlined
def _touch(chain: Chain, cell: int, other: int) -> bool:
    touch = False
    for direction in range(len(chain.offsets)):
        touch |= other - cell == chain.offsets[direction]
    return touch


@lean_inlined
def _paint(chain: Chain, cell: int, letter: int, painted: int, gained: int) -> tuple[int, int]:
    """Put a letter in a cell. Every move keeps the bonds between sticky sites, so the pairs gained are contacts."""
    slot = _slot(chain, cell)
    old = chain.grid[slot]
    chain.grid[slot], chain.changes[painted, 0], chain.changes[painted, 1] = letter, slot, old
    if (old == _STICKY) != (letter == _STICKY):
        sticky = 0
        for direction in range(len(chain.offsets)):
            sticky += chain.grid[_slot(chain, cell + chain.offsets[direction])] == _STICKY
        gained += sticky if letter == _STICKY else -sticky
    return painted + 1, gained


@lean_inlined
def _rewiring(chain: Chain, site: int, side: int, direction: int) -> tuple[int, int]:
    """The first and last site of the part to reverse, if `site` is joined to its neighbour in `direction`.

    The two give up their bonds towards `side`, and the sites that they leave must touch, unless `site` is an end.
    """
    path, cell = chain.path, chain.path[site] + chain.offsets[direction]
    if chain.grid[_slot(chain, cell)] == _EMPTY:
        return 0, 0
    is_end, partner = not 0 <= site + side < len(path), site - side
    while 0 <= partner < len(path) and path[partner] != cell:
        partner -= side
    if not (0 <= partner < len(path) and (is_end or _touch(chain, path[partner + side], path[site + side]))):
        return 0, 0
    return min(site, partner + side), max(site, partner + side)


@lean_inlined
def _paint_reversed(chain: Chain, start: int, stop: int) -> tuple[int, int]:
    painted = gained = 0
    for site in range(start, stop + 1):
        letter = chain.letters[np.uint64(start + stop - site)]
        if letter != chain.letters[np.uint64(site)]:
            painted, gained = _paint(chain, chain.path[site], letter, painted, gained)
    return painted, gained


@lean_inlined
def _reverse(path: Ints, start: int, stop: int) -> None:
    while start < stop:
        low, high = np.uint64(start), np.uint64(stop)
        path[low], path[high], start, stop = path[high], path[low], start + 1, stop - 1


@lean_inlined
def _places(chain: Chain, kind: Any, run: int, is_far: bool, bits: Any, more: Any) -> tuple[int, int]:
    """The first site of the run before and after a transfer. Exchanging the two leaves their chance the same."""
    last = len(chain.path) - run
    bits, start = _digit(bits, last + 1)
    end, toss = last * is_far, more & np.uint64(1) == 1
    if kind == _ENDS:
        return end, last * toss
    if kind == _PAIR_AND_END:
        return (start, end) if toss else (end, start)
    if kind == _PAIR_ANYWHERE or (run == 1 and chain.is_bipartite):
        return start, start
    # Sliding changes the letters on the way, so short distances are the likelier to succeed.
    unit = np.int64(more) * 2.0**-32
    distance = int(unit * unit * unit * last)
    return start, start + (distance if is_far else -distance)


@lean_inlined
def _can_remove(chain: Chain, start: int, stop: int, run: int) -> bool:
    path = chain.path
    if start == 0 or start == len(path) - run:
        return True
    if run == 2:
        return bool(path[start] - path[start - 1] == path[start + 1] - path[start + 2])
    return start == stop or _touch(chain, path[start - 1], path[start + 1])


@lean_inlined
def _new_run(chain: Chain, start: int, stop: int, run: int, direction: int, other: int) -> tuple[bool, int, int]:
    """Whether there is room for the run, and its first and last cell. A pair within the walk bulges out of a bond."""
    path, step, fits = chain.path, chain.offsets[direction], True
    before, after = stop - 1 + run * (stop > start), stop + run * (stop >= start)
    if stop == 0:
        second = path[after] + step
        first = second + chain.offsets[other] * (run - 1)
    else:
        first = second = path[before] + step
        if stop == len(path) - run:
            second += chain.offsets[other] * (run - 1)
        elif run == 2:
            second = path[after] + step
        else:
            fits = _touch(chain, first, path[after])
    for cell in (first, second):
        is_vacated = (cell == path[start]) | (cell == path[start + run - 1])
        fits &= (chain.grid[_slot(chain, cell)] == _EMPTY) | is_vacated
    return fits, first, second


@lean_inlined
def _paint_transfer(chain: Chain, start: int, stop: int, run: int, first: int, second: int) -> tuple[int, int]:
    painted = gained = 0
    for site in range(start, start + run):
        painted, gained = _paint(chain, chain.path[site], _EMPTY, painted, gained)
    shift = run if stop > start else -run
    lowest = start if stop > start else stop + run
    for site in range(lowest, lowest + abs(stop - start)):
        letter = chain.letters[np.uint64(site)]
        if letter != chain.letters[np.uint64(site + shift)]:
            painted, gained = _paint(chain, chain.path[site + shift], letter, painted, gained)
    for site in range(run):
        painted, gained = _paint(chain, second if site else first, chain.letters[stop + site], painted, gained)
    return painted, gained


@lean_inlined
def _transfer(path: Ints, start: int, stop: int, run: int, first: int, second: int) -> None:
    for site in range(start, stop):
        path[np.uint64(site)] = path[np.uint64(site + run)]
    for site in range(start + run - 1, stop + run - 1, -1):
        path[np.uint64(site)] = path[np.uint64(site - run)]
    path[stop], path[stop + run - 1] = first, second
