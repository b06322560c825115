from tests.helpers import run_python


def test_import_loads_nothing_heavy():
    heavy = "{'numba', 'cupy', 'sklearn', 'dask', 'matplotlib', 'pandas', 'h5py', 'zarr'}"
    assert run_python(f"import sys, cgpu, cgpu._cli; print({heavy} & set(sys.modules))") == "set()"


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
