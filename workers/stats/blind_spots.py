"""Mass that importance sampling is too unlikely to see, measured on points that came from elsewhere.

A proposal that covers one of two regions has tame weights, and no test of its own draws can fault it. But a point
from the other region has an enormous term w |h|. With N draws and a standard error s, terms above N s have almost
surely not been drawn yet, so their mass is a bias, which matters once it is comparable to s.
"""

import math

import numpy as np

from workers.arrays import Floats
from workers.core.records import Record

_KEPT_POINTS = 96


class BlindSpots(Record):
    """How much mass lies at points whose terms are at least so large."""

    log_terms: Floats
    """Falling; +inf where the proposal never goes."""
    log_masses: Floats
    """The mass of all points whose terms are at least that large."""

    @staticmethod
    def of(log_terms: Floats, log_masses: Floats) -> "BlindSpots":
        """From independent points: the term that each would add if it were drawn, and the mass that it stands for."""
        counted = np.flatnonzero((log_masses > -np.inf) & (log_terms > -np.inf))
        order = counted[np.argsort(-log_terms[counted])]
        terms, masses = log_terms[order], np.logaddexp.accumulate(log_masses[order])
        # A point is kept when the mass has grown by a fifth, and only the heaviest matter.
        bands = np.floor(masses / math.log(1.2))
        kept = np.flatnonzero((np.diff(bands, prepend=-np.inf) > 0) | (terms == np.inf) & np.roll(terms < np.inf, -1))
        kept = np.union1d(kept[-_KEPT_POINTS:], np.arange(len(terms))[-1:])
        return BlindSpots(terms[kept], masses[kept])

    def unseen(self, value: float, error: float, count: int) -> tuple[float, bool]:
        """The mass of the terms too large to be among `count` draws, and whether the proposal never reaches it."""
        beyond = np.flatnonzero(self.log_terms > math.log(max(count * error, 3 * abs(value))))
        if not len(beyond):
            return 0.0, False
        return float(np.exp(self.log_masses[beyond[-1]])), bool(self.log_terms[beyond[-1]] == np.inf)
