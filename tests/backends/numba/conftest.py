import pytest


@pytest.fixture(autouse=True)
def on_numba(monkeypatch):
    """These tests are of the kernels, which small inputs would not reach by default."""
    monkeypatch.setenv("CGPU_BACKEND", "numba")
