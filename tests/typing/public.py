"""What a user's type checker must infer, and must reject. mypy reads this file, and nothing runs it."""

from typing import Literal, assert_type

import numpy as np

import cgpu
from cgpu._base.types import Array, Floats, HostArray, Indices, Numbers, SparseArray
from cgpu.estimators import CountGaussProjection, SeparableNMF, SketchedPCA, SketchedSVC
from cgpu.linalg import interpolative, leverage_scores, lstsq, svd


class Csr:
    def tolil(self) -> object: ...


class Lazy:
    shape: tuple[int, int]

    def map_blocks(self, *arguments: object, **options: object) -> object: ...


class OnDevice:
    shape: tuple[int, int]


X, T = np.ones((9, 4), np.float32), cgpu.CountGauss(3, 9, seed=0)

assert_type(cgpu.sketch(X, 3), Numbers)
assert_type(cgpu.sketch(Csr(), 3, kind="gaussian"), Numbers)
assert_type(cgpu.sketch(cgpu.scan("X.npy").T, 3), Numbers)
assert_type(cgpu.sketch(Lazy(), 3), Lazy)
assert_type(cgpu.sketch(OnDevice(), 3), Array)
assert_type(T @ X, Numbers)
assert_type(T[:, 2:].T.apply([[1.0]], axis=1), Numbers)
assert_type(cgpu.load("X.npy"), HostArray | SparseArray)
assert_type(cgpu.read("X.npy").notes, tuple[str, ...])
assert_type(cgpu.certify(T, X).rank, int)
assert_type(svd(X, 2), tuple[Floats, Floats, Floats])
assert_type(svd(OnDevice(), 2), tuple[Array, Array, Array])
assert_type(lstsq(X, [1.0]).x, Floats)
assert_type(lstsq(X, [1.0]).method, Literal["normal", "sketch", "direct"])
assert_type(leverage_scores(Csr()), Floats)
assert_type(interpolative(X, 2), tuple[Indices, Floats])
assert_type(cgpu.nmf.factorize(X, 2, "spa", None).H, Floats)
assert_type(cgpu.nmf.find_anchors(X), Indices)
assert_type(cgpu.estimators.SketchedPCA(2).fit(X), SketchedPCA)
assert_type(SketchedPCA(2).fit(X).components_, Floats)
assert_type(SeparableNMF().fit_transform(X), Floats)
assert_type(SketchedSVC(class_weight={"a": 2.0}).decision_function(X), Floats)

# mypy reports an ignore that is not needed, so each of these must be an error.
cgpu.sketch(X, 3, kind="gausian")  # type: ignore[call-overload]
cgpu.sketch(X, 3, backend="gpu")  # type: ignore[call-overload]
cgpu.sketch(X, 3.5)  # type: ignore[call-overload]
svd("X.csv", 3)  # type: ignore[call-overload]
cgpu.load("X.csv", decimal=";")  # type: ignore[arg-type]
cgpu.nmf.factorize(X, selection="best")  # type: ignore[call-overload]
cgpu.nmf.find_anchors(X, compression="none")  # type: ignore[arg-type]
svd(X, 2, seed="0")  # type: ignore[call-overload]
SketchedSVC(solver="newton")  # type: ignore[arg-type]
CountGaussProjection("automatic")  # type: ignore[arg-type]
svd(X, 2)[0].no_such_method()  # type: ignore[attr-defined]
