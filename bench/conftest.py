import pytest

from bench import cases


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="small inputs, one round: checks that the benchmarks run")
    parser.addoption("--skip-row", action="append", default=[], help="a row of the table to leave out")


@pytest.fixture(scope="module", params=cases.TABLE)
def row(request):
    if request.param in request.config.getoption("--skip-row"):
        pytest.skip("left out by --skip-row")
    return request.param, cases.TABLE[request.param](0.02 if request.config.getoption("--quick") else 1)
