"""Removes each atomic and each barrier from the kernels in turn. The simulator must catch every removal."""

import functools
import re

import numpy as np
import pytest

import cgpu
from cgpu._base.matrix import Dense
from cgpu._inputs import as_matrix
from cgpu._passes.dense.formulas import column_sums, same
from cgpu.backends import as_csr
from cgpu.backends._cuda.runtime import sources
from tests.helpers import random_sparse
from tests.places import PLACES

SITES = [
    (path.name, match.start(), match[0])
    for path in sorted(sources.FOLDER.glob("*.cu*"))
    for match in re.finditer(r"__syncthreads|__syncwarp|atomic[A-Z]\w+", path.read_text())
]
OF_ALGORITHMS = ("descend.cu", "descend_in_registers.cu", "formula.cu", "normal_dense.cu", "reorder.cu")
REPLACEMENTS = {
    "__syncthreads": "__device__ void mutant() {}",
    "__syncwarp": "__device__ void mutant() {}",
    "atomicAdd": "template <class C, class V> __device__ void mutant(C* cell, V x) { *cell += x; }",
    "atomicMax": "template <class C, class V> __device__ void mutant(C* c, V x) { *c = *c > x ? *c : x; }",
}


def algorithms_workload():
    import cupy

    from cgpu._passes.dense.descent import descend
    from cgpu._passes.quadratic import normal_product_of
    from cgpu.backends._cuda.device import DeviceBackend

    for k in (9, 20):
        descend(DeviceBackend(), cupy.ones((70, k)), cupy.ones((70, k)), cupy.eye(k), 1)
    column_sums(same, cupy.ones((40_000, 3)))
    as_csr(as_matrix(PLACES["cuda"].put(random_sparse(3, 300, 400, "csc"))).matrix)
    normal_product_of(DeviceBackend(), Dense(cupy.ones((1000, 60))), cupy.ones((61, 1)), None)


def workload():
    for layout in ("csr", "coo"):
        X = PLACES["cuda"].put(random_sparse(3000, 3, 4000, layout))
        for deterministic in (False, True):
            cgpu.CountSketch(4, 3000, seed=0).apply(X, deterministic=deterministic)
    cgpu.CountGauss(40, 3000, 2**40, seed=0, nonzeros=2).apply(X)
    broken = random_sparse(3000, 9, 9000, "csc")
    broken.indptr[1:-1] = [3000, 0] * 4  # so that several columns claim the same entries
    cgpu.CountSketch(4, 3000, seed=0).apply(PLACES["cuda"].put(broken), check_finite=False)


def test_the_intact_kernels_pass(machine):
    with machine.recording() as calls:
        workload()
        algorithms_workload()
    launched = " ".join(call[1] for call in calls if call[0] == "kernel")
    assert "scatter_sparse" in launched and "gather" in launched and len(SITES) > 10


@pytest.mark.parametrize(("file", "position", "word"), SITES)
def test_a_removal_is_caught(machine, monkeypatch, file, position, word):
    from cgpu.backends._cuda.runtime import launch

    read_file = sources.read_file

    def mutated(name):
        text = read_file(name)
        if name != file:
            return text
        return f"{REPLACEMENTS[word]}\n{text[:position]}mutant{text[position + len(word) :]}"

    monkeypatch.setattr(sources, "read_file", mutated)
    monkeypatch.setattr(launch, "load_kernel", functools.cache(launch.load_kernel.__wrapped__))
    with (
        pytest.raises(RuntimeError, match="race on (shared|global) memory|illegal address"),
        np.errstate(all="ignore"),
    ):
        (algorithms_workload if file in OF_ALGORITHMS else workload)()
