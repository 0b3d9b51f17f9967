"""Sums by level, kept apart for a few independent groups, so that any function of them can be given an error."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from workers.arrays import Floats
from workers.core.records import Record
from workers.stats.mean import exponentiate


class Groups(Record):
    """Independent units, dealt in turn to `most` groups. Until there are so many units, there are fewer groups."""

    most: int
    count: int
    """Of units."""
    sizes: Floats
    """The work that each group stands for: shape (groups,)."""
    log_units: Floats
    """Weights at each level are multiples of exp of this: shape (levels,)."""
    sums: Floats
    """Σ size × w, and then Σ size × w h for each row of values: shape (groups, 1 + rows, levels)."""

    @staticmethod
    def of(most: int, log_weights: Floats, values: Floats, sizes: Floats | None = None) -> "Groups":
        """From each unit's `log_weights` (levels, n) and `values` (rows, levels, n), which weight 0 hides."""
        count = log_weights.shape[-1]
        sizes = np.ones(count) if sizes is None else sizes
        weights, log_units = exponentiate(log_weights)
        weights *= sizes
        terms = np.concatenate([weights[None], np.where(weights > 0, values, 0.0) * weights])
        return Groups(most, count, _dealt(sizes, most), log_units, _dealt(terms, most))

    @staticmethod
    def joined(parts: Sequence["Groups"]) -> "Groups":
        """The same units at further levels."""
        log_units, sums = [part.log_units for part in parts], [part.sums for part in parts]
        return replace(parts[0], log_units=np.concatenate(log_units), sums=np.concatenate(sums, axis=-1))

    def merge(self, other: "Groups") -> "Groups":
        count, log_units = self.count + other.count, np.maximum(self.log_units, other.log_units)
        groups = min(count, self.most)
        sizes, sums = np.zeros(groups), np.zeros((groups, *self.sums.shape[1:]))
        for part, first in ((self, 0), (other, self.count)):
            scale = np.exp(part.log_units - np.where(log_units > -np.inf, log_units, 0.0))
            for place in range(len(part.sizes)):
                sizes[(first + place) % groups] += part.sizes[place]
                sums[(first + place) % groups] += part.sums[place] * scale
        return Groups(self.most, count, sizes, log_units, sums)


def _dealt(terms: Floats, most: int) -> Floats:
    """Sums over the units of the last axis by group, with the groups on the first axis."""
    count, shape = terms.shape[-1], terms.shape[:-1]
    rounds, rest = divmod(count, most)
    if rounds:
        sums = terms[..., : count - rest].reshape(*shape, rounds, most).sum(axis=-2)
        sums[..., :rest] += terms[..., count - rest :]
        terms = sums
    return np.ascontiguousarray(np.moveaxis(terms, -1, 0))
