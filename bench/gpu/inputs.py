"""Large inputs that are quick to make and to check: each repeats one small block of rows."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cgpu.backends import _cuda

NONZEROS = 10**8


class Repeated(NamedTuple):
    """Copies of a block, one below the other. Each has its own memory, so a pass costs what it would on real data."""

    block: Any
    copies: int

    @classmethod
    def of(cls, block, nonzeros):
        return cls(block, max(1, round(nonzeros / block.size)))

    @property
    def shape(self):
        return self.copies * self.block.shape[0], self.block.shape[1]

    def __str__(self):
        kind = "nonzeros" if sp.issparse(self.block) else "entries"
        return f"{self.shape[0]:,} x {self.shape[1]:,}, {self.copies * self.block.size / 1e6:.3g}M {kind}"

    def _pointers(self):
        starts = self.block.nnz * np.arange(self.copies)[:, None] + self.block.indptr[:-1]
        return np.append(starts, self.copies * self.block.nnz).astype(np.int32)

    def on_host(self):
        if not sp.issparse(self.block):
            return np.tile(self.block, (self.copies, 1))
        entries = (np.tile(each, self.copies) for each in (self.block.data, self.block.indices.astype(np.int32)))
        return sp.csr_array((*entries, self._pointers()), shape=self.shape)

    def on_device(self):
        import cupy
        import cupyx.scipy.sparse

        if not sp.issparse(self.block):
            return cupy.tile(cupy.asarray(self.block), (self.copies, 1))
        arrays = self.block.data, self.block.indices.astype(np.int32)
        entries = (cupy.tile(cupy.asarray(each), self.copies) for each in arrays)
        return cupyx.scipy.sparse.csr_matrix((*entries, _cuda.to_device(self._pointers())), shape=self.shape)


def shrunk(size, scale, least):
    """A side of a block, which only a scale far below 1 makes smaller."""
    return max(least, int(size * min(1, 10 * scale) ** 0.5))


def cells(samples, genes, programmes, depth):
    """Counts like those of single cells: a few programmes, genes of very unlike levels, and Poisson noise.

    It also gives each sample's main programme.
    """
    rng = np.random.default_rng(0)
    rates = rng.gamma(0.15, 1, (programmes, genes)) * rng.lognormal(0, 2.2, genes)
    cumulative = np.cumsum(rates / rates.sum(axis=1, keepdims=True))
    weights = rng.dirichlet(np.full(programmes, 0.2), samples)
    molecules = rng.poisson(weights * depth * rng.lognormal(0, 0.3, (samples, 1))).ravel()
    sample, programme = np.divmod(np.repeat(np.arange(molecules.size, dtype=np.int32), molecules), programmes)
    gene = np.searchsorted(cumulative, programme + rng.random(len(programme))).astype(np.int32) % genes
    counts = sp.csr_array((np.ones(len(gene), np.float32), (sample, gene)), shape=(samples, genes))
    return counts, weights.argmax(axis=1)
