"""Compiling is never a reason to fail, whatever state the cache is in."""

import os
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest

from cgpu._base import notes
from cgpu.backends import _cuda
from cgpu.backends._numba.runtime import jit
from tests.helpers import ROOT, run_python

JOB = """
import numpy as np, cgpu
T = cgpu.CountSketch(4, 50, seed=0)
assert np.array_equal(T.apply(np.eye(50), backend="numba"), T.toarray())
assert np.array_equal(T.apply(np.eye(50), backend="numba"), T.toarray())
print(cgpu.__file__)
"""


def doubled(values):
    return 2 * values[0]


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Makes the kernel as a new process would, with a cache of its own."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(notes, "_causes_noted", set())

    def make():
        doubled.__qualname__ = "doubled"
        return jit.kernel(doubled)

    return make


def answers(kernel):
    return [kernel(np.array([1.5], dtype)) for dtype in ("f4", "i8", "f8")]


DAMAGE = {
    "cut short": lambda content, other: content[:40],
    "empty": lambda content, other: b"",
    "one byte": lambda content, other: content[:900] + bytes([content[900] ^ 1]) + content[901:],
    "another signature's": lambda content, other: other,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_gets_one_note_and_is_mended(new_kernel, tmp_path, caplog, damage):
    answers(new_kernel())
    contents = {file: file.read_bytes() for file in tmp_path.rglob("*.nbc")}
    for (file, content), other in zip(
        contents.items(), np.roll(np.array([*contents.values()], object), 1), strict=True
    ):
        file.write_bytes(DAMAGE[damage](content, other))
    assert answers(new_kernel()) == answers(kernel := new_kernel()) == [3, 2, 3]
    assert len(caplog.records) == 1 and len(kernel.stats.cache_hits) == 3


def test_a_cache_that_cannot_be_written_gets_one_note(new_kernel, tmp_path, caplog):
    kernel = new_kernel()
    shutil.rmtree(tmp_path)
    tmp_path.write_text("a file in place of the folder")
    assert answers(kernel) == [3, 2, 3] and ["NUMBA_CACHE_DIR" in text for text in caplog.messages] == [True]


def test_cupy_is_kept_from_a_cache_that_cannot_be_written(new_kernel, tmp_path, monkeypatch, caplog):
    (tmp_path / "file").touch()
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path / "file/cache"))
    monkeypatch.setenv("CUPY_CACHE_IN_MEMORY", "0")
    _cuda._spare_an_unwritable_cache()
    assert os.environ["CUPY_CACHE_IN_MEMORY"] == "1" and len(caplog.records) == 1


def start(folder, code=JOB, **environment):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder), "XDG_CACHE_HOME": str(folder)} | environment
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], cwd=folder, env=environment, **options)


def finish(process):
    output, errors = process.communicate(timeout=300)
    assert process.returncode == 0, errors
    return output, errors.splitlines()


def test_processes_may_race_for_the_cache(tmp_path):
    code = """
import os, numpy as np
from cgpu.backends._numba.multiply.index_kernels import index_range
for dtype in np.random.default_rng(os.getpid()).permutation(["i1", "i2", "i4", "i8"]):
    assert index_range(np.array([3, -7, 5], dtype)) == (-7, 5)
"""
    racers = [start(tmp_path, code, PYTHONPATH=str(ROOT)) for _ in range(2)]
    assert (
        [finish(racer)[1] for racer in racers]
        == [[], []]
        == [finish(start(tmp_path, code, PYTHONPATH=str(ROOT)))[1], []]
    )


def test_without_the_compiler(tmp_path):
    _, said = finish(start(tmp_path, NUMBA_DISABLE_JIT="1", PYTHONPATH=str(ROOT)))
    assert len(said) == 1 and "NUMBA_DISABLE_JIT" in said[0]


def test_from_a_zip(tmp_path):
    for folder, target in (("cgpu", "site/cgpu"), ("kernels", "site/cgpu/kernels")):
        shutil.copytree(ROOT / folder, tmp_path / target, ignore=shutil.ignore_patterns("__pycache__"))
    archive = shutil.make_archive(tmp_path / "site", "zip", tmp_path / "site")
    code = JOB + "from cgpu.backends._cuda.runtime import sources; assert 'template' in sources.source_of('widen')"
    output, said = finish(start(tmp_path, code, PYTHONPATH=archive))
    assert output.startswith(archive) and not said


def test_an_untested_numba_takes_its_usual_pipeline(tmp_path):
    code = """
import sys, numba, numpy as np, scipy.sparse as sp, cgpu
numba.version_info = numba.version_info._replace(short=(9, 0))
T, X = cgpu.CountSketch(4, 50, seed=0), sp.eye_array(50, format="csr")
print(np.array_equal(T @ X, T.toarray()), any("pipeline" in name for name in sys.modules if "cgpu" in name))
"""
    assert run_python(code, NUMBA_CACHE_DIR=str(tmp_path)) == "True False"


def test_a_second_process_compiles_nothing(tmp_path):
    code = """
import numpy as np, scipy.sparse as sp, cgpu
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    X = sp.csr_array(np.ones((3, 50)))
    cgpu.sketch(X, 32, axis=1, kind="gaussian")
print(bool(compiled.buffer))
"""
    assert [run_python(code, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)] == ["True", "False"]


def test_variants_that_different_processes_compiled_work_together(tmp_path):
    code = """
import numpy as np, scipy.sparse as sp, cgpu
X = sp.random_array((30, 400), density=0.07, format="csc", rng=np.random.default_rng(0))
operators = [cgpu.CountGauss(m, 30, 25, seed=0) for m in {}]
print(all([np.allclose(T.apply(X, backend="numba"), T.apply(X, backend="numpy")) for T in operators]))
"""
    for heights in ([5], [9], [17], [5, 9, 17]):
        assert run_python(code.format(heights), NUMBA_CACHE_DIR=str(tmp_path)) == "True"


@pytest.mark.skipif(numba.version_info.short > jit.NEWEST_TESTED, reason="a newer numba loads in its own way")
def test_cached_kernels_load_without_the_compilers_registries(tmp_path):
    code = f"{JOB}import sys; print('numba.np.linalg' in sys.modules)"
    compiling, loading = (run_python(code, NUMBA_CACHE_DIR=str(tmp_path)).split()[-1] for _ in range(2))
    assert (compiling, loading) == ("True", "False")
