"""Every example in the README, the docs and the docstrings runs."""

import doctest
import importlib.util
import pkgutil
import re
import shlex

import numpy as np
import pytest

import cgpu
from tests.helpers import ROOT
from tests.optional import needs
from tests.pages import BLOCK, PAGES, text_of

needs("matplotlib", "anndata", "dask", "spectral")

MODULES = [
    module.name
    for module in pkgutil.walk_packages(cgpu.__path__, "cgpu.")
    if not re.search(r"__main__|backends\.|^cgpu\.(torch|jax)", module.name)
]


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(text_of(page))], ids=lambda page: page.name)
def test_the_examples_run(page, request, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for kind, code in BLOCK.findall(text_of(page)):
        if kind == "console":
            for command in re.findall(r"^\$ cgpu (.*)", code, re.MULTILINE):
                status, _, error = cli(*shlex.split(command))
                assert status == 0, error
            continue
        compiled = compile(code, page.name, "exec")
        if kind == "python gpu":
            request.getfixturevalue("cupy")
        has_onnx = kind == "python onnx" and importlib.util.find_spec("skl2onnx")  # as it has in one run of CI
        if kind in ("python", "python gpu") or has_onnx:  # test_framework_examples.py runs those for torch and JAX
            exec(compiled, names)


def test_the_docstrings_examples_hold():
    public = {"np": np, **{name: getattr(cgpu, name) for name in cgpu.__all__}}
    results = [doctest.testmod(importlib.import_module(name), extraglobs=public) for name in ["cgpu", *MODULES]]
    assert sum(result.failed for result in results) == 0 and sum(result.attempted for result in results) > 20


def test_the_api_reference_has_every_public_name():
    listed = set(re.findall(r"auto\w+:: (\S+)", text_of(ROOT / "docs/api.md")))
    for package in ("cgpu", "cgpu.linalg", "cgpu.nmf", "cgpu.estimators", "cgpu.plots"):
        module = importlib.import_module(package)
        assert {f"{package}.{name}" for name in module.__all__ if callable(getattr(module, name))} <= listed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", text_of(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []
