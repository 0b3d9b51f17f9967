"""Estimates of the autologistic likelihood ratio L(y) / L(x), from maps simulated at y.

With S the two sums of a map, L(y) / L(x) = exp((y − x)·S(D)) Z(x) / Z(y). A map u₀ drawn at y gives
exp((x − y)·S(u₀)), whose mean is Z(x) / Z(y) (Liang 2002). Moving it through K steps from y towards x, and using the
mean of S(u₀), …, S(u_K), keeps that mean and cuts the variance about K-fold (Murray, Ghahramani and MacKay 2006).
Parameters have shape (2, n).
"""

import numpy as np
from scipy.special import logsumexp

from workers.arrays import Floats
from workers.compiled import kernel_seed
from workers.core.records import Record
from workers.lanes import LANES
from workers.methods.spins.gibbs import STEP_NANOSECONDS, gibbs
from workers.targets.autologistic import Autologistic

FROZEN = 1e6
"""Parameters are held within this for the sampler's float32; nothing moves there anyway."""


def simulate(
    model: Autologistic, start: Floats, end: Floats, shares: Floats, kept: int, rng: np.random.Generator
) -> Floats:
    """Move copies of the observed map, at most `LANES`, a step at each share of the way from `start` to `end`.

    Gives S after each of the last `kept` steps, (kept, 2, n).
    """
    count = start.shape[1]
    path = np.zeros((len(shares), 2, LANES), np.float32)
    path[..., :count] = np.clip(start + (end - start) * shares[:, None, None], -FROZEN, FROZEN)
    spins = np.repeat(model.colors[:, None], LANES, axis=1)
    return gibbs(spins, model.graph, path, kept, kernel_seed(rng))[..., :count].astype(float)


class Auxiliary(Record):
    """How maps are simulated to estimate a ratio of normalising constants."""

    burn_in: int
    """Gibbs steps from the observed map to a draw at y."""
    bridge: int
    """K; 0 for the one-step estimate."""
    samples: int = 1

    def nanoseconds(self, model: Autologistic) -> float:
        return self.samples * ((self.burn_in + self.bridge) * (STEP_NANOSECONDS * len(model.colors) + 10) + 500)

    def single(self, model: Autologistic, x: Floats, y: Floats, rng: np.random.Generator) -> Floats:
        """The log of an unbiased estimate from one auxiliary map."""
        shares = np.append(np.zeros(self.burn_in - 1), np.arange(self.bridge + 1) / (self.bridge + 1))
        x = np.broadcast_to(x, y.shape)
        blocks = [slice(first, first + LANES) for first in range(0, y.shape[1], LANES)]
        sums = [simulate(model, y[:, b], x[:, b], shares, self.bridge + 1, rng).mean(axis=0) for b in blocks]
        return ((y - x) * (model.sums - np.concatenate(sums, axis=1))).sum(axis=0)

    def averaged(self, model: Autologistic, x: Floats, y: Floats, balanced: bool, rng: np.random.Generator) -> Floats:
        """The log of the mean of `samples` estimates.

        A bound on the ratio needs an estimate that the move back would invert. One map's is such. Several are
        `balanced` by averaging, half of the time, the estimates of the move back (Andrieu et al. 2018).
        """
        back = np.less(rng.random(y.shape[1]), 0.5 * balanced)
        logs = [np.where(back, -1, 1) * self.single(model, x, y, rng)]
        logs += [self.single(model, np.where(back, y, x), np.where(back, x, y), rng) for _ in range(self.samples - 1)]
        return np.where(back, -1, 1) * (logsumexp(logs, axis=0) - np.log(self.samples))
