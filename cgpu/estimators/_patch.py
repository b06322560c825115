"""Puts the drop-ins in place of scikit-learn's names, for code that the user cannot edit."""

from __future__ import annotations

import sys
import threading
from typing import Any, Self

import sklearn.decomposition
import sklearn.svm

from cgpu._base.exports import Exported
from cgpu._base.notes import LOGGER

from ._general_nmf import NMF, non_negative_factorization
from ._linear_svc import LinearSVC
from ._pca import PCA
from ._truncated_svd import TruncatedSVD

# Only the public names change. scikit-learn's pickles, and cgpu's own fallbacks, use its private modules.
_DROP_INS: dict[tuple[Any, str], Any] = {
    (sklearn.decomposition, "NMF"): NMF,
    (sklearn.decomposition, "PCA"): PCA,
    (sklearn.decomposition, "TruncatedSVD"): TruncatedSVD,
    (sklearn.decomposition, "non_negative_factorization"): non_negative_factorization,
    (sklearn.svm, "LinearSVC"): LinearSVC,
}

_lock = threading.Lock()
_active: list[patch_sklearn] = []
_replaced: dict[tuple[Any, str], Any] = {}


def _early_importers() -> list[str]:
    """List the packages that have already imported one of the names from scikit-learn."""
    originals = {name: original for (_, name), original in _replaced.items()}
    packages = {
        name.partition(".")[0]
        for name, module in sys.modules.copy().items()
        if type(module) is type(sys) and any(vars(module).get(key) is each for key, each in originals.items())
    }
    return sorted(packages - {"sklearn", "cgpu"})


class patch_sklearn(Exported):
    """Replace scikit-learn's estimators by cgpu's: from now on or, in a ``with`` statement, for that block.

    It replaces `PCA`, `TruncatedSVD`, `NMF` and `non_negative_factorization` in `sklearn.decomposition`, and
    `LinearSVC` in `sklearn.svm`, for every thread of the process. Call it before you import the library that uses
    them: a module that has already imported one of the names keeps scikit-learn's, and a note says which.

    Examples
    --------
    >>> import sklearn.decomposition
    >>> with patch_sklearn():
    ...     sklearn.decomposition.PCA is PCA
    True
    >>> sklearn.decomposition.PCA is PCA
    False
    """

    def __init__(self) -> None:
        self.__enter__()

    def __enter__(self) -> Self:
        with _lock:
            if not _active:
                _replaced.update({place: getattr(*place) for place in _DROP_INS})
                for (module, name), drop_in in _DROP_INS.items():
                    setattr(module, name, drop_in)
                if early := _early_importers():
                    LOGGER.warning(
                        "these imported scikit-learn's estimators before patch_sklearn(), and keep them: %s; "
                        "call it earlier, or use 'cgpu run'",
                        ", ".join(early),
                    )
            if self not in _active:
                _active.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        """End the block. Blocks may overlap, in threads too. The last one to end restores the names."""
        with _lock:
            if self in _active:
                _active.remove(self)
                if not _active:
                    for (module, name), original in _replaced.items():
                        setattr(module, name, original)

    def __repr__(self) -> str:
        return "cgpu.estimators.patch_sklearn()"
