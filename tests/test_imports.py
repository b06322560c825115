import ast
import importlib
import sys
import types
from collections import Counter

import numpy as np
import pytest

import cgpu
from tests.helpers import ROOT, run_python


def test_import_loads_nothing_heavy():
    heavy = "{'numba', 'cupy', 'sklearn', 'dask', 'matplotlib', 'pandas', 'h5py', 'zarr', 'torch', 'jax'}"
    assert run_python(f"import sys, cgpu, cgpu._cli; print({heavy} & set(sys.modules))") == "set()"


class HostTensor:
    """Another library's array, in main memory."""

    def __array__(self, dtype=None, copy=None):
        return np.eye(50)

    def __dlpack_device__(self):
        return 1, 0


@pytest.mark.parametrize("name", ["dask.array", "cupy", "cupyx.scipy.sparse"])
def test_products_work_while_another_thread_is_importing(monkeypatch, name):
    """Until its import ends, a module is listed but lacks its names. Dask's workers meet this."""
    T = cgpu.CountSketch(4, 50, seed=0)
    expected = T.toarray()
    monkeypatch.setitem(sys.modules, name, types.ModuleType(name))
    for X in (np.eye(50), HostTensor()):
        assert np.array_equal(T @ X, expected)


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_a_missing_framework_names_its_extra(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, f"cgpu.{name}", raising=False)
    with pytest.raises(ImportError, match=rf"pip install '.\[{name}\]'"):
        importlib.import_module(f"cgpu.{name}")


def test_everything_works_without_numba():
    code = """
import sys; sys.modules["numba"] = None
import numpy as np, cgpu, cgpu._cli
T = cgpu.CountGauss(4, 50, seed=0)
assert np.allclose(T @ np.eye(50), T.toarray()) and "numba" not in cgpu.available_backends()
cgpu._cli.main(["info"])
try:
    T.apply(np.ones(50), backend="numba")
except RuntimeError as error:
    print(error)
"""
    output = run_python(code)
    assert "backend numba: unavailable" in output
    assert output.endswith("pip install numba'")


def test_no_two_types_have_one_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "cgpu").rglob("*.py"))
    names = Counter(node.name.lstrip("_") for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_it_runs_where_no_cache_can_be_written():
    code = """
import numba.core.caching as caching, numpy as np, cgpu
def read_only(self):
    raise PermissionError
caching._CacheLocator.ensure_cache_path = read_only
T = cgpu.CountSketch(4, 50, seed=0)
print(np.array_equal(T.apply(np.eye(50), backend="numba"), T.toarray()))
"""
    assert run_python(code) == "True"


def test_the_estimators_are_imported_on_use():
    code = "import sys, cgpu; print('sklearn' in sys.modules, cgpu.estimators.SketchedPCA(2))"
    assert run_python(code) == "False SketchedPCA(n_components=2)" and not hasattr(cgpu, "estimator")
