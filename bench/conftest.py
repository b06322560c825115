def pytest_addoption(parser):
    parser.addoption(
        "--quick", action="store_true", help="small inputs, one round: checks that the benchmarks run"
    )
