"""Names are part of the data, in whichever library's matrix they come."""

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import cgpu
from cgpu.estimators import CountGaussProjection, SeparableNMF, SketchedPCA, SketchedSVC, non_negative_factorization
from tests.optional import optional

anndata = optional("anndata")
pd = optional("pandas")
pa = optional("pyarrow")
xr = optional("xarray")

FRAME = pd.DataFrame(np.random.default_rng(0).random((30, 6)), [f"cell{i}" for i in range(30)], list("abcdef"))
Y = np.arange(30) % 2
KINDS = {
    "AnnData": anndata.AnnData,
    "raw": lambda frame: anndata.AnnData(frame, raw=anndata.AnnData(frame)).raw,
    "xarray": xr.DataArray,
    "Arrow": pa.Table.from_pandas,
    "Dataset": lambda frame: cgpu.Dataset(frame.to_numpy(), *(np.array(axis, str) for axis in frame.axes), None, ()),
}
MODELS = {
    "pca": (lambda: SketchedPCA(2, random_state=0), "transform"),
    "nmf": (lambda: SeparableNMF(2, random_state=0), "transform"),
    "projection": (lambda: CountGaussProjection(2, random_state=0), "transform"),
    "svc": (lambda: SketchedSVC(4, random_state=0), "decision_function"),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", MODELS)
def test_features_are_checked_by_name(kind, name):
    (make, method), convert = MODELS[name], KINDS[kind]
    model, reference = make().fit(convert(FRAME), Y), make().fit(FRAME, Y)
    assert model.feature_names_in_.tolist() == list("abcdef")
    for X in (convert(FRAME), FRAME):
        np.testing.assert_allclose(getattr(model, method)(X), getattr(reference, method)(FRAME), atol=1e-12)
    for fitted in (model, reference):
        with pytest.raises(ValueError, match="same order"):
            getattr(fitted, method)(convert(FRAME.iloc[:, ::-1]))
        with pytest.raises(ValueError, match=r"\['z'\], and lacks 1, \['a'\]"):
            getattr(fitted, method)(convert(FRAME.rename(columns={"a": "z"})))
    assert not hasattr(model.fit(FRAME.to_numpy(), Y), "feature_names_in_")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["pca", "nmf", "projection"])
def test_a_frame_of_results_has_the_rows_names(kind, name):
    model, X = make_pipeline(MODELS[name][0](), StandardScaler()).set_output(transform="pandas"), KINDS[kind](FRAME)
    for scores in (model.fit_transform(X), model.transform(X)):
        assert scores.index.tolist() == FRAME.index.tolist()


def test_a_scanned_file_and_a_given_h_are_checked_by_name(tmp_path):
    model = SketchedPCA(2).fit(FRAME)
    FRAME.to_csv(same := tmp_path / "same.csv", index=False)
    FRAME.iloc[:, ::-1].to_csv(reversed_ := tmp_path / "reversed.csv", index=False)
    np.testing.assert_allclose(model.transform(cgpu.scan(same)), model.transform(FRAME), atol=1e-12)
    with pytest.raises(ValueError, match="same order"):
        model.transform(cgpu.scan(reversed_))
    with pytest.raises(ValueError, match="same order"):
        non_negative_factorization(FRAME, H=FRAME.iloc[:2, ::-1], update_H=False)


def test_coordinates_are_names_too():
    X = xr.DataArray(FRAME.to_numpy(), dims=["pixel", "band"], coords={"band": np.linspace(0.4, 0.9, 6)})
    model = SketchedPCA(2).fit(X)
    expected = model.score_samples(X.assign_coords(band=X.band.astype("f4")))
    np.testing.assert_allclose(SketchedPCA(2).fit(X.values).score_samples(X.values), expected)
    for method in (model.transform, model.score_samples):
        with pytest.raises(ValueError, match="same order"):
            method(X[:, ::-1])
