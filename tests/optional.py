"""Imports a package that a bare machine may lack. Only the tests that then use it are skipped."""

import importlib
import importlib.util

import pytest


def _is_installed(module):
    return importlib.util.find_spec(module.partition(".")[0]) is not None


def needs(*modules):
    """Skips the test, or the whole module, if one of the packages is not installed."""
    for module in modules:
        if not _is_installed(module):
            pytest.skip(f"{module} is not installed", allow_module_level=True)


class _Missing:
    def __init__(self, module):
        self._module = module

    def __getattr__(self, name):
        if name.startswith(("_", "pytest")):  # pytest inspects every name in a test module
            raise AttributeError(name)
        needs(self._module)


def optional(module):
    """The module, or a stand-in that skips whichever test uses it. A package that is installed but broken raises."""
    needed = "matplotlib" if module.startswith(("cgpu.plots", "bench.paper")) else module
    return importlib.import_module(module) if _is_installed(needed) else _Missing(needed)
