"""Local search for the set of points whose cone fits a sample of the cloud best."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cgpu._base.matrix import to_host
from cgpu._passes import backend_of, report
from cgpu._passes.dense.formulas import same, total
from cgpu._passes.dense.nonnegative import nnls

from .cloud import Cloud
from .greedy import first_best

_SAMPLE = 384  # columns that stand for the rest when sets of anchors are compared
_LEAST_GAIN = 1e-3


@dataclass(frozen=True)
class AnchorFit:
    anchors: list[int]
    H: np.ndarray
    residual: np.ndarray
    error: float


class Search:
    """Local search among a pool of points, for the cone that fits the weighted pool best."""

    def __init__(self, points: np.ndarray, weights: np.ndarray, eligible: np.ndarray, cloud: Cloud) -> None:
        self.points, self.weights, self.eligible = points, weights, eligible
        self._swaps, self._backend = 0, backend_of(cloud.points, points)
        self.tolerance, self.home = cloud.tolerance, cloud.points
        self.targets, self.squared_norms = points * weights, np.square(points).sum(axis=0)

    def fit(self, anchors: list[int], guess: np.ndarray | None = None) -> AnchorFit:
        H = nnls(self._backend, self.points[:, anchors], self.targets, guess)
        residual = self.targets - self.points[:, anchors] @ H
        return AnchorFit(anchors, H, residual, float(np.linalg.norm(residual)))

    def _refitted(
        self, anchors: list[int], H: np.ndarray, fit: AnchorFit, changed: np.ndarray, guess: np.ndarray
    ) -> AnchorFit:
        """Return the fit with its `changed` columns solved again. The weights of the others are still the best."""
        residual, targets = fit.residual.copy(), self.targets[:, changed]
        H[:, changed] = weights = nnls(self._backend, self.points[:, anchors], targets, guess[:, changed])
        residual[:, changed] = targets - self.points[:, anchors] @ weights
        return AnchorFit(anchors, H, residual, float(np.linalg.norm(residual)))

    def outside(self, fit: AnchorFit) -> np.ndarray:
        """Tell which points are eligible and not yet in the cone."""
        misfit = np.square(fit.residual).sum(axis=0) / np.square(self.weights)
        return self.eligible & (misfit > self.tolerance**2 * self.squared_norms)

    def without(self, fit: AnchorFit, place: int) -> AnchorFit:
        H = np.delete(fit.H, place, axis=0)
        return self._refitted(fit.anchors[:place] + fit.anchors[place + 1 :], H, fit, fit.H[place] > 0, H > 0)

    def extended(self, fit: AnchorFit, column: int) -> AnchorFit:
        gains = self.points[:, column] @ fit.residual > 0
        H = np.vstack([fit.H, np.zeros(len(gains))])
        return self._refitted([*fit.anchors, column], H, fit, gains, np.vstack([fit.H > 0, gains]))

    def promising(self, fit: AnchorFit, count: int) -> list[int]:
        """Return the points that should lower the error most, to first order, if they joined."""
        candidates = np.flatnonzero(self.outside(fit))
        directions = fit.residual[:, candidates] / np.linalg.norm(fit.residual[:, candidates], axis=0)
        reach = self.points[:, candidates].T @ fit.residual
        own = np.einsum("ij,ij->j", directions, self.points[:, candidates])
        gains = np.square(np.clip(reach / own[:, None], 0, np.linalg.norm(fit.residual, axis=0))).sum(axis=1)
        chosen = []
        for _ in range(min(count, len(candidates))):
            chosen.append(first_best(gains, 1e-6))
            gains[chosen[-1]] = -1
        return candidates[chosen].tolist()

    def filled(self, fit: AnchorFit, k: int) -> AnchorFit:
        while len(fit.anchors) < k and (best := self.promising(fit, 1)):
            fit = self.extended(fit, best[0])
        return fit

    def improved(self, fit: AnchorFit, attempts: int, breadth: int = 2) -> AnchorFit:
        """Replace one anchor at a time, in rotation, until a whole round gains nothing."""
        fruitless = 0
        while fruitless < len(fit.anchors) and attempts and self.outside(fit).any():
            leaving, rest = fit.anchors[0], self.without(fit, 0)
            rivals = [self.extended(rest, column) for column in self.promising(rest, breadth) if column != leaving]
            best = min(rivals, key=lambda rival: rival.error, default=fit)
            if best.error < (1 - _LEAST_GAIN) * fit.error:
                fit, fruitless = best, 0
            else:
                fit = AnchorFit([*fit.anchors[1:], leaving], np.roll(fit.H, -1, axis=0), fit.residual, fit.error)
                fruitless += 1
            attempts -= 1
            self._swaps += 1
            report(self.home, self._swaps, "error", fit.error)
        return fit

    def pruned(self, fit: AnchorFit) -> AnchorFit:
        """Return the fit without the anchors that lie in the cone of the others."""
        unit = self.points[:, fit.anchors] / np.sqrt(self.squared_norms[fit.anchors])
        if len(fit.anchors) < 2 or np.linalg.matrix_rank(unit, tol=2 * self.tolerance) == len(fit.anchors):
            return fit
        for column in fit.anchors[::-1]:
            others = self.points[:, [anchor for anchor in fit.anchors if anchor != column]]
            point = self.points[:, [column]]
            distance = np.linalg.norm(point - others @ nnls(self._backend, others, point))
            if distance <= self.tolerance * np.linalg.norm(point):
                fit = self.without(fit, fit.anchors.index(column))
        return fit


def sample_pool(cloud: Cloud, proposed: np.ndarray, seed: int, size: int = _SAMPLE) -> tuple[np.ndarray, np.ndarray]:
    """Return the proposed columns and a sample of the rest, with weights that make their error stand for all."""
    squared_norms = cloud.squared_norms
    if total(np.greater, squared_norms, 0) <= size + len(proposed):
        chances = (squared_norms > 0).astype(float)
    else:
        chances = np.minimum(size * squared_norms / total(same, squared_norms), 1)
    chances[proposed] = 1
    # A column is drawn only if its draw is low or its chance high. Only those few chances leave a device.
    draws, level = np.random.default_rng(seed).random(len(chances)), (size / len(chances)) ** 0.5
    possible = np.union1d(np.flatnonzero(draws < level), to_host(np.flatnonzero(chances >= level)))
    chances = to_host(chances[possible])
    drawn = draws[possible] < chances
    return possible[drawn], 1 / np.sqrt(chances[drawn])
