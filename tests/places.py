"""A backend together with the memory in which its input lives."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Place:
    backend: str

    def put(self, X):
        return X

    def get(self, result):
        assert type(result) is np.ndarray
        return result

    def apply(self, T, X, **options):
        return self.get(T.apply(self.put(X), backend=self.backend, **options))


PLACES = {"numpy": Place("numpy"), "numba": Place("numba")}
