"""Removes each atomic and each barrier from the kernels in turn. The simulator must catch every removal."""

import functools
import re

import numpy as np
import pytest

import cgpu
from cgpu.backends._cuda import sources
from tests.helpers import random_sparse
from tests.places import PLACES

SITES = [
    (path.name, match.start(), match[0])
    for path in sorted(sources.FOLDER.glob("*.cu*"))
    for match in re.finditer(r"__syncthreads|__syncwarp|atomic[A-Z]\w+", path.read_text())
]
REPLACEMENTS = {
    "__syncthreads": "[] {}",
    "atomicAdd": "[](auto* cell, auto value) { *cell += value; }",
    "atomicMax": "[](int* cell, int value) { *cell = max(*cell, value); }",
}


def workload():
    for layout in ("csr", "coo"):
        X = PLACES["cuda"].put(random_sparse(3000, 3, 4000, layout))
        for deterministic in (False, True):
            cgpu.CountSketch(4, 3000, seed=0).apply(X, deterministic=deterministic)
    cgpu.Gaussian(40, 3000, seed=0).apply(X)


def test_the_intact_kernels_pass(machine):
    with machine.recording() as calls:
        workload()
    launched = " ".join(call[1] for call in calls if call[0] == "kernel")
    assert "scatter_sparse" in launched and "gather" in launched and len(SITES) > 10


@pytest.mark.parametrize(("file", "position", "word"), SITES)
def test_a_removal_is_caught(machine, monkeypatch, file, position, word):
    from cgpu.backends._cuda import launch

    read_file = sources.read_file

    def mutated(name):
        text = read_file(name)
        return (
            f"{text[:position]}({REPLACEMENTS[word]}){text[position + len(word) :]}" if name == file else text
        )

    monkeypatch.setattr(sources, "read_file", mutated)
    monkeypatch.setattr(launch, "load_kernel", functools.cache(launch.load_kernel.__wrapped__))
    with pytest.raises(RuntimeError, match="race on (shared|global) memory"), np.errstate(all="ignore"):
        workload()
