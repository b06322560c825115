import pickle

import numpy as np
import pytest
from sklearn.datasets import make_blobs
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from cgpu.estimators import (
    NMF,
    PCA,
    ConsensusNMF,
    CountGaussProjection,
    FourierFeatures,
    LinearSVC,
    SeparableNMF,
    SketchedPCA,
    SketchedSVC,
    TruncatedSVD,
)
from tests.helpers import ROOT

# With array-api-compat installed (anndata needs it), scikit-learn 1.6 refuses this import without the variable.
with pytest.MonkeyPatch.context() as patch:
    patch.setenv("SCIPY_ARRAY_API", "1")
    from sklearn.utils.estimator_checks import parametrize_with_checks


# One check has class weights of 10⁷ to 1, at which LIBLINEAR itself does not converge.
@pytest.mark.filterwarnings("ignore:n_components=.* is above", "ignore:found only", "ignore:Negative values")
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning", "ignore:Liblinear failed")
@parametrize_with_checks(
    [
        CountGaussProjection(2),
        SeparableNMF(),
        SeparableNMF(2),
        SeparableNMF(2, refine=True),
        SeparableNMF(2, refine=True, sum_to_one=True),
        SeparableNMF(sum_to_one=True),
        SketchedSVC(refine=True),
        SketchedPCA(),
        SketchedPCA(1, whiten=True),
        SketchedSVC(),
        PCA(),
        PCA(1, scale=True, max_value=2),
        TruncatedSVD(1),
        LinearSVC(),
        NMF(2),
        NMF(2, beta_loss="kullback-leibler", tol=1e-6, max_iter=500),
        ConsensusNMF(2, n_init=3),
        FourierFeatures(),
        SketchedSVC(solver="liblinear"),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_pipelines_in_a_parallel_search():
    X, y = make_blobs(90, 60, centers=3, center_box=(5, 25), random_state=0)
    pipeline = make_pipeline(
        SeparableNMF(random_state=0),
        CountGaussProjection(3, random_state=0),
        SketchedSVC(16, C=100, random_state=0),
    )
    search = GridSearchCV(pipeline, {"separablenmf__n_components": [3, 4]}, cv=3, n_jobs=2, error_score="raise")
    assert np.min(search.fit(X, y).cv_results_["mean_test_score"]) > 0.95


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_models_pickled_by_an_earlier_release_give_the_same_answers():
    X, models = pickle.loads((ROOT / "tests/fixtures/estimators-v1.pickle").read_bytes())
    assert [type(model) for model, _ in models] == [CountGaussProjection, SeparableNMF, SketchedSVC]
    for model, expected in models:
        answer = model.decision_function(X) if isinstance(model, SketchedSVC) else model.transform(X)
        np.testing.assert_allclose(answer, expected, atol=1e-10)
