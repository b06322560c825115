"""Runs scikit-learn's own tests, from its installed package, with cgpu's classes swapped in.

Call it as python -m tests.peer [GROUP ...]. It fails if a test function fails that `EXPECTED` does not excuse.
"""

import collections
import importlib
import inspect
import re
import sys
from pathlib import Path

import pytest
import sklearn
import threadpoolctl

from cgpu import estimators
from tests.peer.expected import EXPECTED

SWAPS = {
    "decomposition.PCA": estimators.PCA,
    "decomposition.TruncatedSVD": estimators.TruncatedSVD,
    "decomposition.NMF": estimators.NMF,
    "decomposition.non_negative_factorization": estimators.non_negative_factorization,
    "svm.LinearSVC": estimators.LinearSVC,
    "random_projection.GaussianRandomProjection": estimators.CountGaussProjection,
}
# Each group's files, and what marks a test function as one of it.
GROUPS = {
    "PCA": (["decomposition/tests/test_pca.py"], r"\bPCA\b"),
    "TruncatedSVD": (["decomposition/tests/test_truncated_svd.py"], r"\bTruncatedSVD\b"),
    "NMF": (["decomposition/tests/test_nmf.py"], r"(?<![\w.])NMF\b|non_negative_factorization"),
    "LinearSVC": (["svm/tests/test_svm.py", "svm/tests/test_sparse.py"], r"\bLinearSVC\b"),
    "random projections": (["tests/test_random_projection.py"], r"GaussianRandomProjection|all_RandomProjection"),
}
PACKAGE = Path(sklearn.__file__).parent


class Judge:
    def __init__(self):
        self.names, self.failures, self.ran = {}, {}, collections.defaultdict(set)

    def pytest_collection_modifyitems(self, items):
        for item in items:
            file, source = item.path.relative_to(PACKAGE).as_posix(), inspect.getsource(item.function)
            for group, (files, mark) in GROUPS.items():
                if file in files and re.search(mark, source) and "MiniBatchNMF" not in item.name:
                    self.names[item.nodeid] = group, item.originalname
        items[:] = [item for item in items if item.nodeid in self.names]

    def pytest_runtest_logreport(self, report):
        group, name = self.names[report.nodeid]
        if report.failed:
            self.failures.setdefault((group, name), getattr(report.longrepr, "reprcrash", report).message)
        if report.failed or (report.when == "call" and not report.skipped):
            self.ran[group].add(name)


def main():
    # Version 1.6 cannot load its own test helpers beside array-api-compat, which another package of the tests brings.
    sys.modules.setdefault("array_api_compat", None)
    threadpoolctl.threadpool_limits(1)
    for path, ours in SWAPS.items():
        module, name = path.split(".")
        setattr(importlib.import_module(f"sklearn.{module}"), name, ours)
    groups = sys.argv[1:] or list(GROUPS)
    files, judge = [str(PACKAGE / file) for group in groups for file in GROUPS[group][0]], Judge()
    options = f"--rootdir={PACKAGE}", "-c", "/dev/null", "-p", "no:cacheprovider", "-p", "no:zarr", "-p", "no:terminal"
    pytest.main([*options, *files], plugins=[judge])
    for group in groups:
        failed = sum(key[0] == group for key in judge.failures)
        print(
            f"scikit-learn {sklearn.__version__}, {group}: {len(judge.ran[group]) - failed} of {len(judge.ran[group])}"
        )
    unexcused = {key: message for key, message in judge.failures.items() if key[1] not in EXPECTED}
    for (group, name), message in unexcused.items():
        print(f"FAILED {group}, {name}: {' '.join(message.split())[:330]}")
    return bool(unexcused) or not all(judge.ran[group] for group in groups)


if __name__ == "__main__":
    sys.exit(main())
