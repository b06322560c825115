"""`patch_sklearn` and `cgpu run`, with the traps that such patches are known for."""

import logging
import os
import pickle
import subprocess
import sys
import textwrap
import types

import numpy as np
import pytest
import sklearn.decomposition
import sklearn.svm
from sklearn.model_selection import cross_validate

from cgpu import estimators
from cgpu.estimators import patch_sklearn
from tests.helpers import ROOT

PLACES = [(sklearn.svm, "LinearSVC")]
PLACES += [(sklearn.decomposition, name) for name in ("PCA", "TruncatedSVD", "NMF", "non_negative_factorization")]
ORIGINALS = {name: getattr(module, name) for module, name in PLACES}
X = np.random.default_rng(0).random((40, 6))
y = X[:, 0] > 0.5


def patched_names():
    return {name for module, name in PLACES if getattr(module, name) is getattr(estimators, name)}


def test_a_block_replaces_the_names_and_restores_them_after_an_error():
    with pytest.raises(KeyError), patch_sklearn():
        assert patched_names() == set(ORIGINALS)
        raise KeyError
    assert all(getattr(module, name) is ORIGINALS[name] for module, name in PLACES)


def test_blocks_may_end_in_any_order():
    first, second = patch_sklearn().__enter__(), patch_sklearn().__enter__()
    first.__exit__()
    still_patched = patched_names()
    second.__exit__()
    assert still_patched == set(ORIGINALS) and not patched_names()


def test_a_module_that_imported_a_name_earlier_is_named(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "early.tools", early := types.ModuleType("early.tools"))
    early.PCA = ORIGINALS["PCA"]
    with caplog.at_level(logging.WARNING, "cgpu"), patch_sklearn():
        assert early.PCA is ORIGINALS["PCA"] and "early" in caplog.text


def test_the_fallbacks_still_reach_scikit_learn():
    svm, nmf = {"penalty": "l1", "random_state": 0}, {"beta_loss": 0.5, "solver": "mu", "random_state": 0, "tol": 0.01}
    with patch_sklearn():
        coefficients = sklearn.svm.LinearSVC(**svm).fit(X, y).coef_
        components = sklearn.decomposition.non_negative_factorization(X, n_components=2, **nmf)[1]
    np.testing.assert_allclose(coefficients, ORIGINALS["LinearSVC"](**svm).fit(X, y).coef_)
    np.testing.assert_allclose(components, ORIGINALS["NMF"](2, **nmf).fit(X).components_)


def test_pickles_keep_their_class_with_and_without_the_patch():
    theirs = ORIGINALS["PCA"](2).fit(X)
    with patch_sklearn():
        ours = pickle.dumps(sklearn.decomposition.PCA(2).fit(X))
        assert type(pickle.loads(pickle.dumps(theirs))) is ORIGINALS["PCA"]
    assert type(loaded := pickle.loads(ours)) is estimators.PCA and isinstance(loaded, ORIGINALS["PCA"])


@pytest.mark.parametrize(("module", "name"), PLACES[:4])
def test_a_subclass_that_knows_only_scikit_learns_parameters_works(module, name):
    with patch_sklearn():

        class Derived(getattr(module, name)):
            def __init__(self, label="mine"):
                vars(self).update(ORIGINALS[name]().get_params(), label=label, random_state=0, tol=0.01)

    method = "decision_function" if name == "LinearSVC" else "transform"
    expected = getattr(getattr(estimators, name)(random_state=0, tol=0.01).fit(X, y), method)(X)
    np.testing.assert_allclose(getattr(Derived().fit(X, y), method)(X), expected)


@pytest.mark.slow
def test_an_estimator_that_is_sent_to_joblibs_workers_stays_ours():
    with patch_sklearn():
        fitted = cross_validate(sklearn.svm.LinearSVC(), X, y, cv=2, n_jobs=2, return_estimator=True)["estimator"]
    assert [type(each) for each in fitted] == [estimators.LinearSVC] * 2


def run(folder, *words):
    variables = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "cgpu", "run", *words]
    return subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)


@pytest.mark.parametrize("program", [["tool/job.py"], ["-m", "tool.job"]])
def test_a_program_runs_as_python_would_run_it(tmp_path, program):
    (tmp_path / "tool").mkdir()
    (tmp_path / "tool/__init__.py").write_text("from sklearn.decomposition import PCA")
    (tmp_path / "tool/beside.py").write_text("from sklearn.decomposition import PCA")
    source = """
        import os, sys
        PCA = __import__(__package__ or "beside").PCA
        print(__name__, PCA.__module__.split(".")[0], os.environ["CGPU_BACKEND"], sys.argv[1:])
        raise ValueError("its own")
    """
    (tmp_path / "tool/job.py").write_text(textwrap.dedent(source))
    done = run(tmp_path, "--backend", "numpy", *program, "--backend", "x", "--", "-m", "--help")
    assert done.stdout == "__main__ cgpu numpy ['--backend', 'x', '--', '-m', '--help']\n"
    assert done.returncode == 1 and "Traceback" in done.stderr and done.stderr.endswith("ValueError: its own\n")


def test_the_programs_exit_status_is_passed_on(tmp_path):
    (tmp_path / "job.py").write_text("raise SystemExit(7)")
    assert run(tmp_path, "job.py").returncode == 7


@pytest.mark.parametrize(
    ("words", "cause"), [([], "no program"), (["gone.py"], "gone.py"), (["-m", "gone"], "no module")]
)
def test_a_missing_program_is_one_line_and_patches_nothing(cli, monkeypatch, words, cause):
    monkeypatch.setattr(sys, "path", list(sys.path))
    status, _, error = cli("run", *words)
    assert status == 1 and cause in error and error.count("\n") == 1 and not patched_names()
