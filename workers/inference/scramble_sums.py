"""Randomised quasi-Monte Carlo estimates: what integrals and processes share.

Scramble r of Sobol's sequence gives the unbiased I_r = mean(w f) over its points. The estimate is the mean of 32
of them, with Student's t on their spread (L'Ecuyer et al. 2023). Every scramble grows as the job runs, so the
error falls at the rate of one long sequence. Terms are (rows, n), and sample s belongs to scramble s % 32.
"""

import math

import numpy as np

from workers.arrays import Floats, Ints
from workers.core import cost
from workers.core.records import Record
from workers.language.backends.llvm.kernel import GROUPS
from workers.stats.mean import Mean

SCRAMBLES = GROUPS
_BEND = 0.3
_ROUNDING = 1e-15


class ScrambleSums(Record):
    """Each scramble's sum of terms, (rows, scrambles), in multiples of exp(`log_units`)."""

    sums: Floats
    log_units: Floats
    counts: Ints

    @staticmethod
    def of(terms: Floats, log_units: Floats, start: int) -> "ScrambleSums":
        """Of the samples from number `start` on."""
        end, following = start + terms.shape[1], np.arange(SCRAMBLES)[::-1]
        counts = (end + following) // SCRAMBLES - (start + following) // SCRAMBLES
        if start % SCRAMBLES or end % SCRAMBLES:
            terms = np.pad(terms, ((0, 0), (start % SCRAMBLES, -end % SCRAMBLES)))
        return ScrambleSums(terms.reshape(len(terms), -1, SCRAMBLES).sum(axis=1), log_units, counts)

    def merge(self, other: "ScrambleSums") -> "ScrambleSums":
        log_units = np.maximum(self.log_units, other.log_units)
        a, b = (part.sums * np.exp(np.fmax(part.log_units - log_units, -np.inf))[:, None] for part in (self, other))
        return ScrambleSums(a + b, log_units, self.counts + other.counts)

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    @property
    def means(self) -> Floats:
        """Of each scramble that has a sample."""
        return self.sums[:, self.counts > 0] / self.counts[self.counts > 0]

    @property
    def mean(self) -> Mean:
        """Over the scrambles, which are the independent units."""
        return Mean.of(self.means, log_unit=self.log_units)


def bend(dimension: int, jumps: bool) -> float:
    """How far each scramble bends its points, which only a function that jumps needs; see `Scrambles`."""
    return _BEND / dimension if jumps else 0.0


def least_relative_error(count: int, jumps: bool) -> float:
    """What the scrambles' spread cannot show: a jump can hide a region of about one sample's share from all of them."""
    return _ROUNDING + (1 / count if jumps else 0.0)


def chunk_start(position: int, sample_cost: float, first: int, least: int = 1, start: int = 0) -> int:
    """The first sample of a chunk. Chunks double from `first` up to a full chunk's work, or to `least` if that is
    more, and end on every power of two, where the points make a whole net. Chunk 0 begins at `start`."""
    full = power_of_two(cost.affordable(sample_cost, 1.4, least))
    while position and start < full:
        start, position = min(max(first, 1 << start.bit_length()), full), position - 1
    return (start // full + position) * full if position else start


def power_of_two(most: float) -> int:
    """The largest that does not exceed `most`."""
    return 1 << int(math.log2(most))
