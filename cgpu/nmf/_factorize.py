"""Separable NMF from end to end: select the anchors, then fit the weights."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base.arguments import Seed
from .._base.matrix import Array
from .._passes import as_result
from .._passes.kronecker import Kronecker
from .._passes.products import columns
from ._data import Data, data_of
from ._selection import Selection, Settings, select
from ._smooth import median_factors
from ._weights import fit_weights


@dataclass(frozen=True, eq=False)
class Factorization:
    """``X ≈ W @ H``, for X of shape (n, d).

    Attributes
    ----------
    anchors : ndarray of shape (k,)
        Indices of columns of X. Shorter than the k asked for, with a warning, if X has no more.
    W : array of shape (n, k)
        ``X[:, anchors]``, dense; with ``selection="smooth"``, medians. For a `Kronecker` it stays implicit.
    H : array of shape (k, d)
        Nonnegative.
    relative_error : float
        ‖X − WH‖/‖X‖ in the Frobenius norm.
    votes : ndarray of shape (d,)
        How often each column was the extreme of a random projection.
    seed : int
        Repeats the run.
    """

    anchors: np.ndarray
    W: Array = field(repr=False)
    H: Array = field(repr=False)
    relative_error: float
    votes: np.ndarray = field(repr=False)
    seed: int


def _settings_for(X: Any, settings: Settings) -> Settings:
    if not isinstance(X, Kronecker):
        return settings
    if settings.selection == "smooth":
        raise ValueError("selection='smooth' needs explicit columns, which a Kronecker lacks; use 'auto'")
    # A Gaussian on the core has exactly the distribution of a Gaussian on the whole product.
    is_hashed = settings.compression == "countgauss"
    return replace(settings, compression="gaussian", nonzeros=None) if is_hashed else settings


def fitted(data: Data, chosen: Selection) -> Factorization:
    X = data.X
    W = median_factors(data, chosen.groups) if chosen.groups else X.collect(columns(X, chosen.anchors))
    H, error = fit_weights(data, W)
    return Factorization(chosen.anchors, as_result(X, W), as_result(X, H), error, chosen.votes, chosen.seed)


def find_anchors(
    X: Any,
    k: int | None = None,
    selection: str = "auto",
    compression: str | None = "countgauss",
    projections: int | None = None,
    seed: Seed = None,
    backend: str | None = None,
    *,
    nonzeros: int | None = None,
) -> np.ndarray:
    """The anchors that `factorize` would give for the same arguments, without fitting any weights."""
    settings = _settings_for(X, Settings(k, selection, compression, projections, nonzeros))
    with data_of(X, backend) as data:
        return select(data, settings, seed, want_votes=False).anchors


def factorize(
    X: Any,
    k: int | None = None,
    selection: str = "auto",
    compression: str | None = "countgauss",
    projections: int | None = None,
    seed: Seed = None,
    backend: str | None = None,
    *,
    nonzeros: int | None = None,
) -> Factorization:
    """Separable nonnegative matrix factorisation: find k columns of X whose cone holds the rest.

    Parameters
    ----------
    X : array-like or sparse matrix, of shape (n, d)
        Nonnegative, apart from noise.
    k : int, optional
        The number of anchors. By default it is read from the votes.
    selection : {"auto", "votes", "spa", "xray", "smooth"}
    compression : {"countgauss", "gaussian", "power", "qr", None}
    projections : int, optional
        The rows of the sketch, and the number of directions that vote. By default it follows from k.
    seed : int, numpy.random.Generator, numpy.random.RandomState or None
    backend : {"numpy", "numba", "cuda"}, optional
    nonzeros : int, optional
        For "countgauss", as for `cgpu.CountGauss`. A sketch that merges anchors is replaced by a Gaussian in
        any case; 8 or more make that second pass unlikely.

    Returns
    -------
    Factorization

    Examples
    --------
    >>> X = np.array([[1.0, 0.5, 0.0], [0.0, 0.5, 1.0], [1.0, 1.0, 1.0]])
    >>> sorted(factorize(X, seed=0).anchors.tolist())
    [0, 2]
    """
    settings = _settings_for(X, Settings(k, selection, compression, projections, nonzeros))
    with data_of(X, backend) as data:
        result = fitted(data, select(data, settings, seed, want_votes=True))
    return replace(result, W=X[:, result.anchors]) if isinstance(X, Kronecker) else result
