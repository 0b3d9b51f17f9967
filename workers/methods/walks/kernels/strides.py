"""The `tours` of PERM for plain walks, grown a stride of several steps at a time.

A stride is drawn from the guide alone, and the walk ends if it collides. That loses more walks than looking before
each step, but costs a fifth as much: there is one look-up a step, and none that the next step has to wait for.
A level is the end of a stride, and a walk's look-ahead weight there is the sum of the values of its context's edges.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.arrays import Floats, Ints
from workers.compiled import kernel_seed, lean, lean_inlined, random_bits, random_unit
from workers.methods.walks.kernels.guide import DIRECTION_BITS, LOOK_AHEAD_STEPS, Guide, oriented_moves
from workers.methods.walks.kernels.measures import FIRST_VALUE, WEIGHT, add_moments, empty_moments, gyration_at
from workers.methods.walks.kernels.tickets import ROUTE_BITS, TARGET_BITS, TURN_BITS, Lottery, lottery
from workers.methods.walks.kernels.tour_tally import (
    ENRICH_ABOVE,
    MOST_COPIES,
    PRUNE_BELOW,
    SURVIVOR_RATIO,
    TourTally,
    add_walk,
    as_batch,
    empty_tour_tally,
)
from workers.methods.walks.settings import OUTPUT
from workers.methods.walks.tally import Batch, series_lengths
from workers.targets.sites import ORIGIN, empty_table, extension, find, home
from workers.targets.walks import Walks

LONGEST_FULL_SERIES = 200

_ONE = np.uint64(1)
_FORK = np.dtype(
    [("weight", "f8"), ("position", "i8"), ("stop", "u4"), ("context", "u2"), ("frame", "u1"), ("copies", "u1")]
)


class Strider(NamedTuple):
    """A tour under construction, with the lattice and guide that its kernels need."""

    lottery: Lottery
    ready: Ints
    """By context, the word and the number of its next edge, so that no walk waits for the larger tables to be read."""
    is_detailed: bool
    """Whether every stride ends at a stop, and the lengths within it are recorded too."""
    lengths: Ints
    """By stop. Walks are pruned, split and recorded only there."""
    decays: Floats
    """Weights are held as multiples of their stop's threshold; this converts them to the next stop's."""
    first_decays: Floats
    """The same for one stride."""
    moves: Ints
    products: Ints
    """[frame × 2^`TURN_BITS` + turn]"""
    metric: tuple[float, float]
    moments: Floats
    table: Ints
    positions: Ints
    slots: Ints
    forks: NDArray[Any]
    """The walks that have copies left to grow."""


class PilotTally(NamedTuple):
    """How well each edge of the guide has done. Nothing is kept if `lag` is 0."""

    lag: int
    entered: Floats
    """By edge, the weight that took it."""
    descended: Floats
    """By edge, the weight × look-ahead weight of its descendants `lag` levels on."""
    look_ahead_sums: Floats
    """Weight × look-ahead weight, by level."""
    taken: Ints


def _pace(steps: int, guide: Guide) -> int:
    """The levels between stops. A long walk stops less often, as far as the rows of its series allow."""
    if steps <= LONGEST_FULL_SERIES:
        return 1
    return 2 if steps <= 2 * guide.stride * OUTPUT.series_rows else 4


def stride_lengths(steps: int, guide: Guide) -> Ints:
    """The lengths in the series."""
    return series_lengths(steps, 1 if steps <= LONGEST_FULL_SERIES else _pace(steps, guide) * guide.stride)


class Strides:
    """Grows batches of tours. `log_thresholds` has an entry for each level, the first 0."""

    def __init__(self, walks: Walks, guide: Guide, log_thresholds: Floats, learns: bool = False) -> None:
        lattice, graph, lengths = walks.lattice, guide.graph(walks), guide.lengths(walks.steps)
        short = walks.steps <= LONGEST_FULL_SERIES
        tables = lottery(graph, guide.values.tobytes(), guide.stride - 1 if short and not learns else 0)
        pace = 1 if learns else _pace(walks.steps, guide)
        stops = np.append(0, np.arange(len(lengths) - 1, 0, -pace)[::-1])
        self.strider = Strider(
            tables,
            np.zeros(2 * len(tables.look_ahead), np.uint64),
            pace == 1,
            lengths[stops].astype(np.uint32),
            np.exp(-np.diff(log_thresholds[stops])),
            np.exp(-np.diff(log_thresholds)[stops[:-1]]),
            oriented_moves(lattice),
            np.pad(lattice.products, ((0, 0), (0, (1 << TURN_BITS) - len(lattice.products)))).astype(np.uint8).ravel(),
            lattice.metric,
            empty_moments(walks),
            empty_table(walks.steps),
            np.full(walks.steps + 1, ORIGIN),
            np.zeros(walks.steps + 1, np.uint32),
            np.zeros(len(lengths), _FORK),
        )
        lag = max(1, min(LOOK_AHEAD_STEPS // guide.stride, len(lengths) // 3)) if learns else 0
        by_edge, by_level = np.zeros((2, len(guide.values) * learns)), np.zeros(len(lengths))
        self.pilot = PilotTally(lag, by_edge[0], by_edge[1], by_level, np.zeros(len(lengths), np.uint16))
        self.walks, self.lengths = walks, stride_lengths(walks.steps, guide)
        self.log_units = log_thresholds[np.searchsorted(lengths, self.lengths)]

    def __call__(self, size: int, drawn: int, rng: np.random.Generator) -> Batch:
        tally = empty_tour_tally(self.walks, size, drawn)
        survivors = _tours(self.strider, self.pilot, tally, kernel_seed(rng))
        return as_batch(self.walks, tally, survivors, self.lengths, self.log_units)


@lean
def _tours(strider: Strider, pilot: PilotTally, tally: TourTally, state: np.uint64) -> int:
    strider.table[find(strider.table, ORIGIN)] = ORIGIN
    stops, survivors = np.uint64(len(strider.decays)), 0
    for index in range(len(strider.lottery.look_ahead)):
        state, bits = random_bits(state)
        _draw(strider, np.uint64(index), bits)
    for _ in range(len(tally.log_weights)):
        stop = context = frame = tip = longest = forks = np.uint64(0)
        position, weight, tally.log_weights[survivors] = ORIGIN, 1.0, -math.inf
        while True:
            ratio = weight * (strider.first_decays[stop] * strider.lottery.look_ahead[context])
            if ratio > ENRICH_ABOVE:
                fork, count = strider.forks[forks], int(min(ratio, MOST_COPIES))
                weight, ratio, forks = weight / count, ratio / count, forks + _ONE
                fork["weight"], fork["position"], fork["stop"] = weight, position, stop
                fork["context"], fork["frame"], fork["copies"] = context, frame, count - 1
            elif ratio < PRUNE_BELOW:
                state, unit = random_unit(state)
                weight, ratio = weight * SURVIVOR_RATIO / ratio, SURVIVOR_RATIO * (unit * SURVIVOR_RATIO < ratio)
            alive = ratio > 0
            if alive:
                state, bits = random_bits(state)
                start, before, stop = tip, weight * strider.decays[stop], stop + _ONE
                alive, tip, position, frame, context, edge, importance = _advance(
                    strider, tip, strider.lengths[stop], position, frame, context, bits
                )
                weight = before * importance
                if len(strider.moments):
                    _extend_moments(strider, start, tip)
                if strider.is_detailed:
                    _record_within(strider, tally, edge, start, tip - np.uint64(alive), before)
                    _learn(pilot, np.int64(stop), edge, weight, ratio)
            if alive:
                _record(strider, tally, tip, position, weight)
                if stop < stops:
                    continue
                state = _add_walk(strider, tally, survivors, weight, state)
            longest = max(longest, tip)
            if not forks:
                _retreat(strider, tip, np.uint64(0))
                break
            fork = strider.forks[forks - _ONE]
            weight, position, stop = fork["weight"], fork["position"], np.uint64(fork["stop"])
            context, frame = np.uint64(fork["context"]), np.uint64(fork["frame"])
            fork["copies"] -= 1
            forks -= np.uint64(fork["copies"] == 0)
            tip = _retreat(strider, tip, np.uint64(strider.lengths[stop]))
        tally.ends[longest] += 1
        survivors += tally.log_weights[survivors] > -math.inf
    return survivors


@lean_inlined
def _draw(strider: Strider, context: Any, bits: Any) -> None:
    width = strider.lottery.ticket_bits
    number = strider.lottery.owners[context << width | bits & (_ONE << width) - _ONE]
    strider.ready[context + context], strider.ready[context + context + _ONE] = strider.lottery.edges[number], number


@lean_inlined
def _advance(strider: Strider, tip: Any, end: Any, position: int, frame: Any, context: Any, bits: Any) -> Any:
    """Add strides until the length is `end` or a step collides. Gives which it was, the walk's new state, its last
    edge, and 1 / the chance of the strides."""
    table, lottery, importance = strider.table, strider.lottery, 1.0
    while True:
        edge, number = strider.ready[context + context], strider.ready[context + context + _ONE]
        _draw(strider, context, bits)
        context, bits = np.uint64(np.uint16(edge >> np.uint64(ROUTE_BITS))), bits >> lottery.ticket_bits
        importance *= lottery.importances[edge >> np.uint64(ROUTE_BITS + TARGET_BITS)]
        route, moves = np.uint64(np.uint32(edge)), frame * np.uint64(8)
        frame = np.uint64(strider.products[(frame << np.uint64(TURN_BITS)) + route % np.uint64(1 << TURN_BITS)])
        route >>= np.uint64(TURN_BITS)
        while True:
            position += strider.moves[moves + (route & np.uint64(7))]
            slot = home(table, position)
            if table[slot]:
                slot = find(table, position)
                if table[slot]:
                    return False, tip, position, frame, context, number, importance
            tip, route = tip + _ONE, route >> np.uint64(DIRECTION_BITS)
            table[slot], strider.slots[tip] = position, slot
            if route == _ONE:
                break
        if tip == end:
            return True, tip, position, frame, context, number, importance


@lean_inlined
def _retreat(strider: Strider, tip: Any, length: Any) -> Any:
    while tip > length:
        strider.table[strider.slots[tip]] = 0
        tip -= _ONE
    return tip


@lean_inlined
def _add_walk(strider: Strider, tally: TourTally, tour: int, weight: float, state: np.uint64) -> np.uint64:
    path, steps = strider.positions, len(strider.positions) - 1
    for length in range(1 if tour < len(tally.paths) else steps, steps + 1):
        path[length] = strider.table[strider.slots[length]]
    values = (
        extension(path[steps], strider.metric),
        gyration_at(strider.moments, steps, strider.metric),
        0.0,
        0.0,
        0.0,
        0.0,
    )
    return add_walk(tally, tour, math.log(weight), values, path, state)


@lean_inlined
def _record(strider: Strider, tally: TourTally, length: Any, position: int, weight: float) -> None:
    tally.sums[length, WEIGHT] += weight
    tally.sums[length, FIRST_VALUE] += weight * extension(position, strider.metric)
    if len(strider.moments):
        tally.sums[length, FIRST_VALUE + 1] += weight * gyration_at(strider.moments, np.int64(length), strider.metric)


@lean_inlined
def _extend_moments(strider: Strider, start: Any, tip: Any) -> None:
    for length in range(np.int64(start) + 1, np.int64(tip) + 1):
        add_moments(strider.moments, length, strider.table[strider.slots[length]], strider.metric)


@lean_inlined
def _record_within(strider: Strider, tally: TourTally, edge: Any, start: Any, last: Any, weight: float) -> None:
    """Enter the lengths inside a stride, which a walk of this `weight` began at `start`."""
    importance = strider.lottery.part_factors[edge]
    for step in range(min(len(importance), int(np.int64(last - start)))):
        length = start + np.uint64(step + 1)
        _record(strider, tally, length, strider.table[strider.slots[length]], weight * importance[step])


@lean_inlined
def _learn(pilot: PilotTally, level: Any, edge: Any, weight: float, ratio: float) -> None:
    """Note a stride to `level`, which began with this `ratio` to its threshold and has this `weight`."""
    if not pilot.lag:
        return
    pilot.taken[level] = edge
    pilot.look_ahead_sums[level] += ratio
    if level + pilot.lag < len(pilot.taken):
        pilot.entered[edge] += weight
    if level > pilot.lag:
        pilot.descended[pilot.taken[level - pilot.lag]] += ratio
