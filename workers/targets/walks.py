"""A set of weighted self-avoiding walks, and what can be measured on it, as data that every walk sampler shares."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from workers.arrays import Floats, Ints
from workers.targets.lattices import Lattice

EXTENSION, GYRATION, CONTACTS = "mean_squared_extension", "mean_squared_radius_of_gyration", "mean_contacts"
VISITS, HEIGHT, HEAT_CAPACITY = "mean_wall_visits", "mean_end_height", "heat_capacity"
OBSERVABLES = (EXTENSION, GYRATION, CONTACTS, VISITS, HEIGHT, HEAT_CAPACITY)
"""In the order of the values that kernels give. For the heat capacity they give the square of the contacts."""

CLEAR_OF_WALL = 2
"""From this layer up, no step reaches the wall."""
FIRST_STEP = 8
"""Stands for the direction before a walk's first step."""
_TRIAL_STEPS = 32


class Couplings(NamedTuple):
    """The log weight of each contact, each site on the wall, each unit of the end's height and each straight step."""

    beta: float = 0.0
    wall: float = 0.0
    force: float = 0.0
    stiffness: float = 0.0

    def less(self, other: "Couplings") -> "Couplings":
        return Couplings(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))


@dataclass(frozen=True)
class Walks:
    """All walks of `steps` steps from one site, each with the weight that `couplings` give it."""

    lattice: Lattice
    steps: int
    couplings: Couplings = Couplings()  # noqa: RUF009 (a tuple)
    has_wall: bool = False
    """Whether the walks start on a wall that they may not cross."""
    sequence: str = ""
    """H or P for each site, where only two H make a contact. If it is empty, any two sites do."""
    side: int = 0
    """The side of the torus; 0 for none."""
    observables: tuple[str, ...] = (EXTENSION,)

    @property
    def beta(self) -> float:
        return self.couplings.beta

    @property
    def steps_are_alike(self) -> bool:
        """Whether contacts alone decide a walk's weight."""
        return not (self.has_wall or self.couplings.force or self.couplings.stiffness)

    @property
    def counts_contacts(self) -> bool:
        return self.beta != 0 or CONTACTS in self.observables or bool(self.sequence)

    @property
    def is_plain(self) -> bool:
        """Whether a sampler need do no more than keep a walk from meeting itself in open space."""
        return self.steps_are_alike and not self.counts_contacts and not self.side

    def step_log_weights(self, couplings: Couplings) -> Floats:
        """The table of all weights but those of contacts: [layer before the step, previous direction, direction].

        The layer is clipped to 0 to `CLEAR_OF_WALL`. A step through the wall has −inf.
        """
        rises = np.pad(self.lattice.rises, (0, 8 - len(self.lattice.rises)))
        reached = np.arange(CLEAR_OF_WALL + 1)[:, None, None] + rises
        table = couplings.force * self.lattice.layer_height * rises + couplings.stiffness * np.eye(FIRST_STEP + 1, 8)
        table = table + couplings.wall * (reached == 0)
        return np.where(self.has_wall & (reached < 0), -np.inf, table)

    def growth(self, couplings: Couplings) -> float:
        """About the factor by which a step multiplies the total weight, contacts aside. It only steers samplers.

        The fields are taken to act as they do on a walk that only avoids stepping straight back.
        """
        lattice = self.lattice
        if self.steps_are_alike:
            return lattice.growth
        layers, directions = np.arange(_TRIAL_STEPS + 1), len(lattice.moves)
        table = np.exp(self.step_log_weights(couplings))[layers.clip(0, CLEAR_OF_WALL)]
        table[:, np.arange(directions), np.roll(np.arange(directions), directions // 2)] = 0.0
        weights, log_total = np.zeros((len(layers), FIRST_STEP + 1)), 0.0
        weights[0, FIRST_STEP] = 1.0
        for length in range(_TRIAL_STEPS):
            stepped, weights = np.einsum("lp,lpd->ld", weights, table), np.zeros_like(weights)
            for direction in lattice.exits(length):
                weights[:, direction] = np.roll(stepped[:, direction], lattice.rises[direction])
            log_total += math.log(weights.sum())
            weights /= weights.sum()
        return math.exp(log_total / _TRIAL_STEPS) * lattice.growth / (lattice.neighbours - 1)

    @cached_property
    def sticky(self) -> Ints:
        """By site, 1 if it can make contacts."""
        if not self.sequence:
            return np.ones(self.steps + 1, np.uint8)
        return (np.frombuffer(self.sequence.encode(), np.uint8)[: self.steps + 1] == ord("H")).astype(np.uint8)

    @cached_property
    def can_touch(self) -> bool:
        """Whether any of the walks has a contact."""
        lattice = self.lattice
        around = self.side * (2 if lattice.alternates else 1)
        shortest = min(lattice.shortest_loop, around or math.inf)
        if not self.sequence:
            return self.steps + 1 >= shortest
        sites = np.flatnonzero(self.sticky)
        groups = [(sites, sites)]
        if lattice.is_bipartite and around % 2 == 0:
            even, odd = sites[sites % 2 == 0], sites[sites % 2 == 1]
            groups = [(even, odd), (odd, even)]
        return any(len(first) and len(last) and last[-1] - first[0] + 1 >= shortest for first, last in groups)

    @property
    def most_contacts(self) -> int:
        """No walk has more. Without a sequence or a torus, some walk nearly always has so many."""
        lattice, sites = self.lattice, np.flatnonzero(self.sticky)
        # The neighbours of each site that the walk's own steps leave free.
        spare = lattice.neighbours - 2 + (sites == 0) + (sites == self.steps)
        most = int(spare.sum()) // 2
        if not self.side:
            most = min(most, lattice.most_bonds(len(sites)) - int((np.diff(sites) == 1).sum()))
            if lattice.is_bipartite:
                most = min(most, int(spare[sites % 2 == 0].sum()), int(spare[sites % 2 == 1].sum()))
        return most if self.can_touch else 0

    @property
    def all_congruent(self) -> bool:
        """Whether the walks are so short that they all have one shape."""
        one_kind = not self.lattice.turned.min(axis=0).any()
        return one_kind and self.steps <= 1 + self.lattice.alternates

    @cached_property
    def vanishing(self) -> tuple[str, ...]:
        """The observables that are known to be exactly zero."""
        is_zero = {
            CONTACTS: not self.can_touch,
            HEAT_CAPACITY: not (self.can_touch and self.beta),
            HEIGHT: not (self.has_wall or self.couplings.force),
        }
        return tuple(name for name in self.observables if is_zero.get(name))

    @property
    def sampled(self) -> list[str]:
        """The other observables."""
        return [name for name in self.observables if name not in self.vanishing]

    @property
    def width(self) -> int:
        """How many of a kernel's values, from the first, hold all that is `sampled`."""
        return 1 + OBSERVABLES.index(self.sampled[-1])
