"""Fit a normal mixture to weighted points by expectation-maximisation, choosing the number of components."""

import math

import numpy as np

from workers.arrays import Floats
from workers.inference.mixture import Component, Mixture
from workers.stats.weights import Weights

FEWEST_POINTS = 6
"""Effective points that a component needs."""
MOST_AXES = 128
WORTHWHILE_GAIN = 0.04
"""In log density a point: less would not repay the cost of more components."""


def fit_mixture(
    points: Floats,
    weights: Weights,
    rng: np.random.Generator,
    most: int = 32,
    ess: float | None = None,
    start: Mixture | None = None,
) -> Mixture:
    """The best of 1, 2, 4, … `most` components, or of `start` refitted and larger mixtures than that.

    Give `ess` if the points are worth less than their weights say.
    """
    sample = _Sample(points, weights, ess)
    best, best_score = sample.improve(np.ones((1, len(sample.weights))), rounds=1)
    count, misses = 2, 0
    if start and len(start.components) > 1:
        mixture, score = sample.improve(sample.memberships(start), rounds=4)
        if score > best_score + WORTHWHILE_GAIN:
            best, best_score, count = mixture, score, min(most, 2 * len(mixture.components))
    # A lattice of modes gains nothing from the first few doublings; in a few dimensions they are cheap to try.
    patience = 4 if len(points) <= 3 else 2
    while count <= min(most, sample.ess / (4 * FEWEST_POINTS)) and misses < patience:
        mixture, score = sample.improve(sample.clusters(count, rng), rounds=8)
        if score > best_score + WORTHWHILE_GAIN:
            best, best_score, misses = mixture, score, 0
        else:
            misses += 1
        count = most if count < most < 2 * count else 2 * count
    return best


def refit_mixture(mixture: Mixture, points: Floats, weights: Weights, ess: float | None = None) -> Mixture:
    """A few rounds from `mixture`, which is far cheaper than a new search. Starved components are dropped."""
    sample = _Sample(points, weights, ess)
    return sample.improve(sample.memberships(mixture), rounds=2)[0]


def fit_component(points: Floats, weights: Floats, ess: float) -> Component:
    """The mean and covariance under normalised `weights`."""
    centre = points @ weights
    offsets = (points - centre[:, None]) * np.sqrt(weights)
    return component_with(centre, offsets @ offsets.T, ess)


def fit_upright(points: Floats, weights: Floats, ess: float) -> Component:
    """For many dimensions near a standard normal, where noise in each mean and spread adds up to a useless proposal."""
    centre = points @ weights
    log_spreads = np.log((points - centre[:, None]) ** 2 @ weights + 1e-300) / 2
    return Component.upright(_denoised(centre, 1 / ess), np.exp(_denoised(log_spreads, 0.5 / ess)))


def _denoised(figures: Floats, noise: float) -> Floats:
    """Shrink the bulk towards its mean by as much as `noise`, a variance, explains (James and Stein 1961)."""
    offsets = figures - np.median(figures)
    bulk = np.abs(offsets) <= 6 * np.median(np.abs(offsets))
    middle, variance = figures[bulk].mean(), figures[bulk].var() + 1e-300
    return np.where(bulk, middle + (figures - middle) * max(0.0, 1 - 1.3 * noise / variance), figures)


def component_with(centre: Floats, covariance: Floats, ess: float = math.inf) -> Component:
    """The component for a covariance that was measured on `ess` points.

    Eigenvalues of the correlation matrix that noise alone explains (the Marchenko–Pastur range) are replaced
    by their mean. Unlike shrinking to the diagonal, that keeps a thin ridge thin.
    """
    scales = np.maximum(np.sqrt(covariance.diagonal()), 1e-15 * np.abs(centre) + 1e-150)
    variances, axes = np.linalg.eigh(covariance / scales / scales[:, None])
    variances = np.maximum(variances, 1e-15)
    noise = math.sqrt(1.5 * len(centre) / ess)
    plain = (variances >= max(0.0, 1 - noise) ** 2) & (variances <= (1 + noise) ** 2)
    plain[np.argsort(np.abs(np.log(variances)))[:-MOST_AXES]] = True
    level = variances[plain].mean() if plain.any() else 1.0
    return Component(centre, scales * math.sqrt(level), axes.T[~plain], np.sqrt(variances[~plain] / level))


class _Sample:
    def __init__(self, points: Floats, weights: Weights, ess: float | None) -> None:
        useful = weights.normalised > 1e-6 / len(weights)
        self.points = points if useful.all() else points[:, useful]
        self.weights = weights.normalised[useful]
        self.ess = ess or weights.ess
        self.worth = self.ess / weights.ess

    def memberships(self, mixture: Mixture) -> Floats:
        return mixture.explain(mixture.distances(self.points))[1]

    def clusters(self, count: int, rng: np.random.Generator) -> Floats:
        """Memberships, (count, n), from seeds that lie far apart (greedy k-means++), so small far modes get one."""
        points = self.points - (self.points @ self.weights)[:, None]
        norms = np.einsum("in,in->n", points, points)
        # A flattened weight lets a light mode compete for a seed.
        appeal = np.sqrt(self.weights)
        nearest = np.full(len(norms), 4 * norms.max() + 1e-300)
        labels = np.zeros(len(norms), np.intp)
        for label in range(count):
            odds = np.cumsum(appeal * nearest)
            tries = np.searchsorted(odds[:-1], rng.random(4) * odds[-1])
            gaps = np.maximum(norms + norms[tries, None] - 2 * points[:, tries].T @ points, 0.0)
            gap = gaps[np.argmin(np.minimum(gaps, nearest) @ appeal)]
            labels[gap < nearest] = label
            nearest = np.minimum(gap, nearest)
        return (labels == np.arange(count)[:, None]).astype(float)

    def improve(self, memberships: Floats, rounds: int) -> tuple[Mixture, float]:
        """The mixture after up to `rounds`, and the mean log density that it should have on fresh points."""
        fit = -math.inf
        for _ in range(rounds):
            mixture = self._maximise(memberships)
            log_density, memberships = mixture.explain(mixture.distances(self.points))
            fit, previous = float(log_density @ self.weights), fit
            if fit < previous + 0.003:
                break
        return mixture, fit - 1.5 * mixture.parameters / self.ess

    def _maximise(self, memberships: Floats) -> Mixture:
        components, shares = [], []
        for membership in memberships:
            members = np.flatnonzero(membership > 1e-4)
            weights = membership[members] * self.weights[members]
            share = weights.sum()
            if share > 0 and (ess := self.worth * share**2 / (weights @ weights)) >= FEWEST_POINTS:
                components.append(fit_component(self.points.take(members, axis=1), weights / share, ess))
                shares.append(share)
        if not components:
            return Mixture((fit_component(self.points, self.weights, self.ess),), np.ones(1))
        return Mixture(tuple(components), np.array(shares) / sum(shares))
