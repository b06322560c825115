"""The jobs on which the thresholds are timed. Each method gives a function that runs one and returns an array."""

import functools

import numpy as np

import cgpu
from bench.cases import random_csr, random_text
from bench.gpu.inputs import NONZEROS, Repeated, shrunk
from cgpu._base.matrix import Dense
from cgpu._inputs import as_memory
from cgpu._passes.dense.descent import descend
from cgpu._passes.quadratic import gram_matrix_of, normal_product_of
from cgpu._passes.ratios import ratio_product
from cgpu._passes.statistics import moments_of
from cgpu.backends import Execution, _cuda, backend_for, for_many_passes

_BLOCK_ENTRIES = 2**19


def _backend(X):
    """A new one, as a backend reads some thresholds when it is made."""
    return backend_for(Execution("cuda"), X)


def _table(*shape):
    return _cuda.to_device(np.random.default_rng(0).random(shape, np.float32))


@functools.lru_cache(16)
def _text_block(rows, words, length):
    return random_text(rows, words, length, np.float32)


class Workloads:
    """A job has half the nonzeros of the other sections, times its `share`."""

    def __init__(self, scale):
        self._scale = scale

    def _repeated(self, make_block, row_length, share):
        entries = NONZEROS / 2 * self._scale * share
        return Repeated.of(make_block(max(4, int(min(entries, _BLOCK_ENTRIES) // row_length))), entries)

    def _dense(self, columns, share=1, dtype=np.float32):
        rng = np.random.default_rng(0)
        return self._repeated(
            lambda rows: rng.standard_normal((rows, columns), np.float32).astype(dtype), columns, share
        )

    def _even(self, length, columns, share=1):
        return self._repeated(lambda rows: random_csr(np.full(rows, length), columns, np.float32), length, share)

    def _text(self, length=125, share=1):
        return self._repeated(lambda rows: _text_block(rows, self._side(30_000), length), length, share)

    def _side(self, size):
        return shrunk(size, self._scale, 8)

    @staticmethod
    def _product(T, X, axis=0):
        return functools.partial(T.apply, X, axis, check_finite=False)

    def dense_sketch(self, buckets=640, columns=128, order="C", share=1):
        X = self._dense(columns, share).on_device().copy(order)
        return self._product(cgpu.CountSketch(buckets, len(X), seed=0), X)

    def sparse_sketch(self, buckets=1280, columns=256, share=1):
        X = self._even(10, columns, share).on_device()
        return self._product(cgpu.CountSketch(buckets, X.shape[0], seed=0), X)

    def text_projection(self, length=125):
        X = self._text(length, share=min(1, length / 125)).on_device()
        return self._product(cgpu.CountGauss(self._side(256), X.shape[1], seed=0), X, axis=1)

    def dense_projection(self, features, share=1):
        X = self._dense(self._side(features), share).on_device()
        return self._product(cgpu.CountGauss(self._side(256), X.shape[1], seed=0), X, axis=1)

    def gaussian(self):
        X = self._dense(128).on_device()
        return self._product(cgpu.Gaussian(self._side(256), len(X), seed=0), X)

    def wide_half_precision(self):
        X = self._dense(self._side(50_000), share=8, dtype=np.float16).on_device()
        return self._product(cgpu.Gaussian(self._side(256), len(X), seed=0), X)

    def one_sample(self, m):
        return self._product(cgpu.Gaussian(self._side(m), self._side(4096), seed=0), _table(1, self._side(4096)), 1)

    def host_product(self):
        X = self._dense(128).on_host()
        return functools.partial(cgpu.sketch, X, 16, seed=0, backend="cuda")

    def upload(self):
        X = Dense(self._dense(128).on_host())

        def send():
            with _cuda.room() as room:
                return room.whole(X).values[-1].copy()

        return send

    def gather(self, width=20, length=125):
        X = for_many_passes(as_memory(self._text(length).on_device(), "X"))
        table = _table(X.shape[1], width)
        return lambda: _backend(X).multiply(X.T, table)

    def ratios(self):
        X = for_many_passes(as_memory(self._text().on_device(), "X"))
        U, V = (_table(size, 12) for size in X.shape)
        return lambda: ratio_product(_backend(X), X, U, V, False)

    def descent(self, k):
        products = self._dense(k, share=0.2).on_device()
        gram = _cuda.to_device(np.eye(k, dtype=np.float32) + 0.1 / k)

        def run():
            factor = np.zeros_like(products)
            descend(_backend(Dense(factor)), factor, products, gram, 3)
            return factor

        return run

    def _normal_product(self, X, width):
        table, weights = _table(X.shape[1] + 1, width), _table(X.shape[0], width)
        return lambda: normal_product_of(_backend(X), X, table, weights)

    def normal_product(self, width=1, columns=128):
        return self._normal_product(Dense(self._dense(columns).on_device()), width)

    def sparse_normal_product(self, width=1, share=1):
        return self._normal_product(for_many_passes(as_memory(self._even(10, 256, share).on_device(), "X")), width)

    def gram(self, length):
        X = as_memory(self._even(self._side(length), self._side(256), share=length / 512).on_device(), "X")
        nothing = _table(X.shape[0], 0)
        return lambda: gram_matrix_of(_backend(X), X, nothing).astype(np.float32)

    def moments(self, share):
        X = Dense(self._dense(128, share).on_device())
        return lambda: moments_of(_backend(X), X)

    def other_layout(self, share=1):
        X = as_memory(self._text(share=share).on_device(), "X")
        table = _table(X.shape[0], 1)
        return lambda: _backend(X).multiply(for_many_passes(X), table)
