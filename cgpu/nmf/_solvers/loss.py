"""What a loss supplies. Nothing outside the losses' own modules knows which one it has."""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from cgpu._base.matrix import Matrix, Sparse
from cgpu._base.types import Array
from cgpu._passes import Part
from cgpu._passes.dense.formulas import same, total
from cgpu._passes.dense.interior_point import Objectives
from cgpu.nmf._data import Data

from .each_sample import solved_one_by_one
from .problem import NMFProblem, Penalty
from .samples import Block, Samples

if TYPE_CHECKING:
    from .fit import Fit


class Factor(NamedTuple):
    """A factor in the course of a fit."""

    current: Array
    other: Array
    """What the loss's method needs for its extrapolation: the previous factor, or the next."""


class Update(NamedTuple):
    """What one fit tells the samples for an iteration."""

    components: Array
    summary: Array
    """The loss's small function of the components."""
    momentum: float
    penalty: Penalty
    is_watched: bool
    """Whether the loss is wanted."""
    options: Any
    pattern: Array | None = None
    """The samples' weights must stay zero where this is. The part adds it."""


class PassSums(NamedTuple):
    """What the samples contribute to the update of the components. It adds up over the parts."""

    by_feature: Array
    summary: Array
    """The loss's small function of the weights."""
    loss_terms: Array | float = 0.0
    """If the iteration is watched, an array whose sum is the samples' share of the loss, as far as they know it."""


class Loss(abc.ABC):
    """A measure of the difference between X and `W @ H.T`. It is stateless, and goes to Dask's workers."""

    name: str
    beta: int
    """Its number among scikit-learn's beta divergences. Scaling X by c multiplies it by c to this power."""
    cost: int
    """Of its pass on the numpy backend, in products."""
    is_for_counts: ClassVar = False
    """Whether it takes X for Poisson counts."""
    widest_stack: int
    """The components, of several fits, that one pass over an X in memory serves more quickly than separate passes."""

    @abc.abstractmethod
    def solver(self) -> type[Fit]:
        """Return its method, which updates the components between passes."""

    @abc.abstractmethod
    def start(self, samples: Samples, k: int, seed: int) -> Array:
        """Return its default components to start from, for samples that are in memory."""

    @abc.abstractmethod
    def from_samples(self, samples: Array, feature_masses: Array) -> Array:
        """Return components for a start, from columns that are samples or means of samples, and a
        column of X's sums.
        """

    @abc.abstractmethod
    def first_weights(self, block: Block, update: Update) -> Array:
        """Return weights for samples that have none yet."""

    @abc.abstractmethod
    def starting_point(self, weights: Factor, update: Update) -> Array:
        """Return the extrapolated weights from which an iteration starts."""

    @abc.abstractmethod
    def update_weights(
        self, block: Block, updates: Sequence[Update], weights: Sequence[Factor]
    ) -> list[tuple[Factor, PassSums]]:
        """Run the loss's pass, which gives the new weights of several fits, and their sums."""

    @abc.abstractmethod
    def summary(self, components: Array) -> Array:
        """Return all that `objectives` and `fitted_terms` need of the features that a sample lacks, in float64."""

    @abc.abstractmethod
    def objectives(
        self, part: Part, X: Matrix, missing: Sparse | None, components: Array, summary: Array, penalty: Penalty
    ) -> tuple[Objectives, Callable[[], Array]]:
        """Return each sample's problem for fixed components, and a function that guesses its weights. X has no NaN."""

    @abc.abstractmethod
    def data_terms(self, values: Array) -> Array:
        """Return, for each value of X, the term of the loss that does not depend on the factors."""

    @abc.abstractmethod
    def fitted_terms(self, part: Part, X: Matrix, weights: Array, components: Array, summary: Array) -> Array:
        """Return the rest of each sample's loss."""

    @abc.abstractmethod
    def curvatures(self, masses: Array, total: float) -> Array:
        """Return, for rows of those masses, how much a squared error counts, up to a factor for its column."""

    def centre_of(self, components: np.ndarray) -> np.ndarray:
        """Return the consensus of some rows, which are the same component from different restarts."""
        return np.median(components, axis=0)

    def covering(self, components: np.ndarray, feature_masses: np.ndarray) -> np.ndarray:
        """Return components that were not fitted together, mended so that each feature of X has a finite loss."""
        return components

    def hedged(self, weights: np.ndarray, components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return factors whose prediction has a finite loss for any value that they have not seen."""
        return weights, components

    def best_weights(
        self, data: Data, problem: NMFProblem, components: Array, near: Callable[[], Array | None]
    ) -> tuple[Array, float]:
        """Return the weights that go best with the components, in float64, and the loss without its penalties.

        `near` may give weights that are near those. A loss can override this with a quicker way.
        """
        X, has_missing = (data.with_missing or data.X).T, bool(data.with_missing)
        weights, losses = solved_one_by_one(X, self, components, problem.on_weights, near(), has_missing=has_missing)
        return weights, total(same, losses)
