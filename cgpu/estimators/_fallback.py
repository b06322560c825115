"""The one place where a drop-in hands its work to scikit-learn."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np

from cgpu._base.chunked import Chunked
from cgpu._base.faults import Location, check_entries
from cgpu._base.matrix import Dense, Matrix, on_host
from cgpu._base.notes import LOGGER

from ._common import seed_from


def fall_back(estimator: Any, original: type, X: Matrix | Chunked, option: str) -> tuple[Any, dict[str, Any]]:
    """Prepare X and the parameters for scikit-learn's `original` class, which has the option that cgpu lacks."""
    if isinstance(X, Chunked) or not on_host(X):
        raise ValueError(
            f"{option} needs scikit-learn's solver, and so X in the host's memory; load it, or change that option"
        )
    LOGGER.warning("cgpu has no solver for %s, so scikit-learn's runs", option)
    options = {name: getattr(estimator, name) for name in inspect.signature(original).parameters}
    if not isinstance(options["random_state"], np.random.RandomState | None):  # it takes no Generator, nor a wide seed
        options["random_state"] = seed_from(options["random_state"]) % 2**32
    check_entries(X, Location())
    if isinstance(X, Dense):
        return X.values.astype(X.dtype, copy=False), options
    csr = X.to_scipy().tocsr(copy=True)
    csr.sum_duplicates()
    if max(*csr.shape, csr.nnz) < 2**31:  # LIBLINEAR takes no wider indices
        csr.indices, csr.indptr = csr.indices.astype(np.int32), csr.indptr.astype(np.int32)
    return csr, options
