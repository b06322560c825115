"""`python -m bench.gpu` at small sizes. Its times mean nothing here, and are not looked at."""

import importlib.machinery
import sys
import types

import pytest
from sklearn.decomposition import PCA

from bench.gpu import fits, thresholds
from bench.gpu.__main__ import main
from bench.gpu.report import WrongResult
from cgpu.backends._cuda import tuning

SMALL = ["--scale", "1e-4"]


@pytest.mark.slow
def test_it_runs_to_its_end_with_the_most_important_rows_first(cupy, tmp_path, capsys):
    assert main([*SMALL, "--minutes", "60", "--output", str(tmp_path / "report.md")]) == 0
    report = capsys.readouterr().out
    assert report == (tmp_path / "report.md").read_text(encoding="utf-8") and "Left out" not in report
    sections = [line for line in report.splitlines() if line.startswith("## ")]
    assert sections == ["## The product", "## Whole fits", "## Thresholds", "## The same on the CPU"]


@pytest.mark.parametrize(("kernel", "row"), [("gather", "hashed text"), ("cosines", "fits Fourier")])
def test_a_broken_kernel_makes_it_fail(break_kernel, capsys, kernel, row):
    assert main([*SMALL, row]) == 0
    break_kernel(kernel)
    assert main([*SMALL, row]) == 1 and "**wrong**: WrongResult" in capsys.readouterr().out


def test_rows_are_left_out_when_the_time_is_up(cupy, capsys):
    assert main([*SMALL, "--minutes", "1e-9", "dense, float"]) == 0
    assert "Left out for lack of time or memory: dense, float32; dense, float64." in capsys.readouterr().out


@pytest.mark.parametrize("row", ["NMF of cells, k = 12", "NMF of counts, k = 12"])
def test_an_nmf_is_wrong_if_it_has_not_converged_or_misreports_its_error(row):
    fit = fits.FITS[row](1e-4)
    model, W = fit.run(X := fit.data.on_host(), "numpy")
    fit.check((model, W))
    model.reconstruction_err_ *= 1.001
    with pytest.raises(WrongResult, match="reported error"):
        fit.check((model, W))
    W = model.set_params(init="random", max_iter=1, tol=0).fit_transform(X)
    with pytest.raises(WrongResult):
        fit.check((model, W))


def test_cuml_is_timed_where_it_is_installed(cupy, monkeypatch, capsys):
    """Its stand-in, like cuML, takes a CuPy array."""

    class OnDevice(PCA):
        def fit_transform(self, X):
            return cupy.asarray(super().fit_transform(X.get()))

    spec = importlib.machinery.ModuleSpec("cuml", None)
    monkeypatch.setitem(sys.modules, "cuml", types.SimpleNamespace(PCA=OnDevice, __spec__=spec))
    assert main([*SMALL, "fits dense PCA"]) == 0
    assert capsys.readouterr().out.split("cuML's `PCA`: ")[1][0].isdigit()


def test_every_threshold_is_timed_or_has_a_reason():
    assert sorted([*thresholds.SWEEPS, *thresholds.NOT_TIMED]) == sorted(filter(str.isupper, vars(tuning)))


def test_a_suggestion_needs_a_clear_gain():
    assert thresholds.suggested({1: [1.0, 4.0], 2: [1.0, 3.9], 4: [3.0, 3.0]}, present=1) == (1, 1)
    assert thresholds.suggested({1: [2.0, 2.0], 2: [1.0, 1.0], 4: [1.0, 0.99]}, present=1) == (2, pytest.approx(2))
