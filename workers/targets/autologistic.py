"""A binary map with the likelihood exp(alpha Σ sᵢ + beta Σ sᵢsⱼ) / Z(alpha, beta), where Z is unknown."""

import numpy as np

from workers.arrays import Floats
from workers.targets.density import Density
from workers.targets.spins import grid_edges, link
from workers.targets.target import Particles


class Autologistic:
    """An observed map with the priors of its two parameters. `target` holds the priors alone."""

    def __init__(self, prior: Density, observed: Floats, periodic: bool) -> None:
        """`observed` is a grid of ±1, with NaN outside the region."""
        self.prior, self.target = prior, prior.targets[0]
        inside = ~np.isnan(observed.ravel())
        edges = grid_edges(observed.shape, periodic)
        edges = (np.cumsum(inside) - 1)[edges[:, inside[edges].all(axis=0) & (edges[0] != edges[1])]]
        spins = observed.ravel()[inside]
        self.colors = (spins > 0).astype(np.uint8)
        self.graph = link(edges, np.ones(edges.shape[1]), np.ones(len(spins)), 2)
        self.sums = np.array([[spins.sum()], [spins[edges].prod(axis=0).sum()]])
        """Σ sᵢ and Σ sᵢsⱼ, shape (2, 1)."""

    def parameters(self, particles: Particles) -> Floats:
        """alpha and beta, shape (2, n); zero where the prior has no mass."""
        values = self.target.transform.locate(particles.points)[0].values
        return np.where(particles.log_likelihood > -np.inf, np.stack([values["alpha"], values["beta"]]), 0.0)
