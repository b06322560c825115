import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from cgpu._cli import main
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


@pytest.fixture(params=PLACES)
def place(request):
    """Runs a test once for each backend and each kind of memory that it takes."""
    return PLACES[request.param]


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
        return status, *capsys.readouterr()

    return run
