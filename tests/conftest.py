import functools
import math
import os
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
from hypothesis import HealthCheck, settings

from cgpu._base.cache import DEVICE_ENTRIES
from cgpu._cli import main
from cgpu._operators import linear_map
from cgpu._passes import entry
from cgpu.backends import _choice, why_unavailable
from tests import gpusim
from tests.optional import needs
from tests.places import PLACES

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.environ.pop("CGPU_BACKEND", None)
_choice._COMPILING_SECONDS = math.inf  # its note would land in whichever test came last
# Spinning BLAS threads make parallel test workers crawl. cgpu's own threads stay on.
threadpoolctl.threadpool_limits(1, "blas")
os.environ.setdefault("NUMBA_NUM_THREADS", "2")
# On a GPU, JAX would take three quarters of the memory, and round the reference's products to TF32.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("JAX_DEFAULT_MATMUL_PRECISION", "highest")

MACHINE = None if gpusim.has_real_gpu() or gpusim.why_unavailable() else gpusim.install(accelerated=False)


def pytest_addoption(parser):
    parser.addoption("--backend", choices=["numpy", "numba"], help="for the calls that name none, whatever their size")
    parser.addoption(
        "--full-pipeline", action="store_true", help="compile as for a numba that is newer than any tested"
    )


def pytest_configure(config):
    if backend := config.getoption("--backend"):
        # In place of the choice by size alone, so that tests may still name a backend or use a device.
        for module, limit in ((linear_map, "SMALL_PRODUCT"), (entry, "SMALL_PRODUCT"), (entry, "SMALL_FIT")):
            setattr(module, limit, math.inf if backend == "numpy" else -1)
    if config.getoption("--full-pipeline"):
        import numba

        numba.version_info = numba.version_info._replace(short=(99, 0))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks the tests that use a device, so that `pytest -m gpu` finds them."""
    for item in items:
        values = getattr(getattr(item, "callspec", None), "params", {}).values()
        names = [each for each in values if isinstance(each, str)]
        names_a_device = any(name.startswith(("cuda", "device", "uploaded")) for name in names)
        if names_a_device or "cupy" in item.fixturenames:
            item.add_marker("gpu")


def pytest_report_header():
    device = "a real GPU" if gpusim.has_real_gpu() else gpusim.why_unavailable() or "simulated"
    return f"cuda: {device}"


@pytest.fixture
def cupy():
    """CuPy, on a GPU if there is one and else on the simulator."""
    if not MACHINE and (reason := why_unavailable("cuda")):
        pytest.skip(reason if gpusim.has_real_gpu() else gpusim.why_unavailable())
    import cupy

    yield cupy
    DEVICE_ENTRIES.clear()  # or a later test would see the device's memory grow free


@pytest.fixture
def machine(cupy):
    """The simulator, for tests that look inside it."""
    return MACHINE or pytest.skip("this test needs the simulator, and a real GPU is in use")


@pytest.fixture
def reverse_threads(request, cupy, monkeypatch):
    """A function that makes the simulator run its threads in the opposite order. A real GPU cannot, so it skips."""
    return lambda: monkeypatch.setattr(request.getfixturevalue("machine"), "reverse", True)


@pytest.fixture
def break_kernel(cupy, monkeypatch):
    """A function that makes the launches of one kernel do nothing."""
    from cgpu.backends._cuda.runtime import launch

    def broken(name, device, kernel, instance, load_kernel=launch.load_kernel):
        return (lambda *_, **__: None) if kernel == name else load_kernel(device, kernel, instance)

    return lambda name: monkeypatch.setattr(launch, "load_kernel", functools.partial(broken, name))


@pytest.fixture(params=PLACES)
def place(request):
    """Runs a test once for each backend and each kind of memory that it takes."""
    place = PLACES[request.param]
    if place.backend == "cuda":
        request.getfixturevalue("cupy")
    if place.reverse:
        request.getfixturevalue("reverse_threads")()
    return place


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data():
    """The folder of public data sets."""
    if not os.environ.get("CGPU_DATA"):
        pytest.skip("CGPU_DATA does not name the folder of public data sets")
    return Path(os.environ["CGPU_DATA"])


@pytest.fixture
def cli(capsys):
    """Runs the command in this process; gives its status, stdout and stderr."""

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        if "--plot" in arguments:
            needs("matplotlib")
        return status, *capsys.readouterr()

    return run
