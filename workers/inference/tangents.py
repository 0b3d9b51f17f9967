"""A search for all the design points of a region {g ≥ 0} that sees only values, and asks for them in batches.

It takes the steps of `design_points`, with slopes from forward differences. Its starts are points that lie in the
region but beyond none of the tangent planes found so far, so it goes on until every known hit is accounted for.
"""

import math
from dataclasses import replace

import numpy as np

from workers.arrays import FARTHEST_NORMAL, Floats, squared_lengths
from workers.core.records import Record
from workers.inference.design_points import log_probabilities, tangent_step


class TangentSettings(Record):
    """Lengths are in standard deviations."""

    difference: float = 0.03
    """Long enough for a simulator's own noise not to decide a slope. A proposal's centre need not be exact."""
    settled: float = 0.25
    """A step this short is the last."""
    same: float = 1.0
    """Design points this close count as one."""
    steps: int = 7
    starts_at_once: int = 4
    beyond: float = 0.85
    """A hit is accounted for if it lies beyond this share of a tangent plane's distance."""
    patience: int = 2
    """So many batches of starts in a row that find nothing new end the search."""


TANGENTS = TangentSettings()


class TangentSearch(Record):
    """Evaluate the margin g at what it has `asked` and tell it the values, until it asks for nothing."""

    waiting: Floats
    """Starts that have not been tried."""
    waiting_margins: Floats
    allowed: int
    """The values that it may still ask for."""
    found: Floats
    climbers: Floats
    nearest: Floats
    """For each climber, the point of the region nearest the origin that it has stood on; +inf if none."""
    strides: Floats
    """For each climber, the whole step that it was last offered."""
    start_margins: Floats | None = None
    step: int = 0
    novelty: float = 1.0
    """The share of the latest starts that led somewhere new."""
    barren: int = 0

    @staticmethod
    def start(starts: Floats, margins: Floats, allowed: int) -> "TangentSearch":
        """`margins` are the values at the `starts`, which are not asked for again."""
        none, order = starts[:, :0], np.argsort(squared_lengths(starts))
        return TangentSearch(starts[:, order], margins[order], allowed, none, none, none, none)._with_starts()

    @property
    def asked(self) -> Floats:
        dimension = len(self.climbers)
        offsets = TANGENTS.difference * np.eye(dimension, dimension + 1, 1)[:, (self.step == 0) :]
        return (self.climbers[:, :, None] + offsets[:, None]).reshape(dimension, -1)

    def told(self, margins: Floats) -> "TangentSearch":
        here, values = self.climbers, margins.reshape(self.climbers.shape[1], -1)
        if self.step == 0:
            values = np.column_stack([np.asarray(self.start_margins), values])
        moved = tangent_step(here, values[:, 0], (values[:, 1:] - values[:, :1]).T / TANGENTS.difference)
        closer = (values[:, 0] >= 0) & (squared_lengths(here) < squared_lengths(self.nearest))
        nearest, allowed = np.where(closer, here, self.nearest), self.allowed - margins.size
        strides = moved - here
        settled = np.linalg.norm(strides, axis=0) < TANGENTS.settled
        # On a curved edge, whole steps swing from side to side. A secant through the last two finds the middle.
        reversal = np.maximum(-(strides * self.strides).sum(axis=0), 0.0) / (squared_lengths(self.strides) + 1e-300)
        moved = here + strides / (1 + reversal)
        going = ~settled & (np.linalg.norm(moved, axis=0) < FARTHEST_NORMAL) & (self.step + 1 < TANGENTS.steps)
        # Climbers that meet would ask for the same values again, so only the first goes on.
        twins = np.full(len(going), False)
        for index in np.flatnonzero(going).tolist():
            others = np.hstack([self.found, moved[:, :index][:, (going & ~twins)[:index]]])
            twins[index] = squared_lengths(others - moved[:, [index]]).min(initial=np.inf) < TANGENTS.settled**2
        going &= ~twins
        going &= np.cumsum(going) * (len(here) + 1) <= allowed
        # At a corner or a kink no tangent plane settles, but the nearest point that was met is still a lead.
        ends = np.where(settled, moved, nearest)[:, ~going & ~twins]
        found = _joined(self.found, ends[:, np.isfinite(ends).all(axis=0)])
        new = (found.shape[1] - self.found.shape[1]) / TANGENTS.starts_at_once
        search = replace(self, allowed=allowed, found=found, climbers=moved[:, going], nearest=nearest[:, going])
        novelty = new + (self.novelty if self.step else 0.0)
        search = replace(search, strides=strides[:, going], step=self.step + 1, novelty=novelty)
        return search if going.any() else search._with_starts()

    @property
    def unexplored(self) -> tuple[Floats, Floats]:
        """If its allowance ended it while it was still finding places: guesses at more, with their log masses."""
        if not (self.found.size and self.novelty and self.waiting.size):
            return self.waiting[:, :0], np.empty(0)
        typical = self.found[:, -TANGENTS.starts_at_once :]
        guesses = self.waiting * np.sqrt(np.median(squared_lengths(typical)) / squared_lengths(self.waiting))
        return guesses, np.full(guesses.shape[1], np.median(log_probabilities(typical)) + math.log(self.novelty))

    def _with_starts(self) -> "TangentSearch":
        """Those that point farthest from all that is known."""
        left = ~(self.found.T @ self.waiting >= TANGENTS.beyond * squared_lengths(self.found)[:, None]).any(axis=0)
        waiting, margins = self.waiting[:, left], self.waiting_margins[left]
        barren = 0 if self.novelty else self.barren + 1
        count = min(TANGENTS.starts_at_once, waiting.shape[1], self.allowed // (2 * (len(waiting) + 1)))
        directions, chosen = _directions(waiting), list[int]()
        likeness = (_directions(self.found).T @ directions).max(axis=0, initial=-1.0)
        for _ in range(count if barren < TANGENTS.patience else 0):
            chosen.append(int(likeness.argmin()))
            likeness = np.maximum(likeness, directions[:, chosen[-1]] @ directions)
            likeness[chosen] = np.inf
        return replace(
            self,
            waiting=np.delete(waiting, chosen, axis=1),
            waiting_margins=np.delete(margins, chosen),
            climbers=waiting[:, chosen],
            start_margins=margins[chosen],
            nearest=np.full((len(waiting), len(chosen)), np.inf),
            strides=np.zeros((len(waiting), len(chosen))),
            step=0,
            barren=barren,
        )


def _directions(points: Floats) -> Floats:
    return points / np.maximum(np.linalg.norm(points, axis=0), 1e-300)


def _joined(found: Floats, candidates: Floats) -> Floats:
    for point in candidates.T[:, :, None]:
        if squared_lengths(found - point).min(initial=np.inf) > TANGENTS.same**2:
            found = np.hstack([found, point])
    return found
