import pytest

from bench import cases


def pytest_addoption(parser):
    parser.addoption(
        "--quick", action="store_true", help="small inputs, one round: checks that the benchmarks run"
    )


@pytest.fixture(scope="module", params=cases.TABLE)
def row(request):
    return request.param, cases.TABLE[request.param](0.02 if request.config.getoption("--quick") else 1)
