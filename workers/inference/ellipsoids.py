"""Many ellipsoids in a few dimensions, stacked, so that a mixture needs no pass of NumPy for each component."""

from dataclasses import dataclass

import numpy as np

from workers.arrays import Floats, Ints
from workers.compiled import compiled

MOST_DIMENSIONS = 8
"""Beyond this, a matrix product for each component is quicker."""
_BLOCK = 256


@dataclass(frozen=True)
class Ellipsoids:
    """Ellipsoid k is the unit ball under z → centres[k] + forward[k] z. `backward` holds the inverse matrices."""

    centres: Floats
    forward: Floats
    backward: Floats

    def distances(self, points: Floats) -> Floats:
        """Squared Mahalanobis distances, (ellipsoids, n)."""
        distances = np.zeros((len(self.centres), points.shape[1]))
        _add_distances(self.centres, self.backward, np.ascontiguousarray(points), distances, np.empty(_BLOCK))
        return distances

    def place(self, labels: Ints, normals: Floats) -> Floats:
        points = np.empty(normals.shape)
        _place(self.centres, self.forward, labels, np.ascontiguousarray(normals), points)
        return points


@compiled
def _add_distances(centres: Floats, backward: Floats, points: Floats, distances: Floats, white: Floats) -> None:
    for start in range(0, points.shape[1], _BLOCK):
        for k in range(len(centres)):
            total = distances[k, start : start + _BLOCK]
            for i in range(len(points)):
                for n in range(len(total)):
                    white[n] = 0.0
                for j in range(len(points)):
                    row, centre, factor = points[j, start : start + _BLOCK], centres[k, j], backward[k, i, j]
                    for n in range(len(total)):
                        white[n] += factor * (row[n] - centre)
                for n in range(len(total)):
                    total[n] += white[n] * white[n]


@compiled
def _place(centres: Floats, forward: Floats, labels: Ints, normals: Floats, points: Floats) -> None:
    for n, k in enumerate(labels):
        for i in range(len(normals)):
            offset = 0.0
            for j in range(len(normals)):
                offset += forward[k, i, j] * normals[j, n]
            points[i, n] = centres[k, i] + offset
