"""Small SVMs, and the sketch's accuracy: python -m bench svm [FIGURE ...]. It needs CGPU_DATA."""

import warnings
from functools import partial

import numpy as np
from sklearn import datasets, svm
from sklearn.model_selection import train_test_split

from bench.cases import corpus, svm_objective
from bench.timing import in_turns, run_chosen
from cgpu import estimators


def _svm_problems():
    rng, labels = np.random.default_rng(0), np.arange(150) % 3
    wide = 100 * (rng.standard_normal((150, 2000)) + 0.1 * rng.standard_normal((3, 2000))[labels])
    reviews, digits = corpus("synthetic"), datasets.load_digits(return_X_y=True)
    yield "iris", datasets.load_iris(return_X_y=True), {}
    yield "digits", digits, {}
    yield "digits, C = 100", digits, {"C": 100}
    yield "wide and unscaled, 150 x 2000", (wide, labels), {}
    yield "classic3", corpus("classic3"), {}
    yield "reuters, no intercept", corpus("reuters"), {"fit_intercept": False}
    yield "made-up text, 25k x 75k, two classes", reviews, {}
    yield "the same, no intercept", reviews, {"fit_intercept": False}


def small_svms():
    print("| `LinearSVC.fit` | cgpu | scikit-learn | ratio | our objective over its |\n" + "|---" * 5 + "|")
    for name, (X, y), options in _svm_problems():
        calls = {
            kind: partial(kind(random_state=0, **options).fit, X, y) for kind in (estimators.LinearSVC, svm.LinearSVC)
        }
        (ours, theirs), models = (each.values() for each in in_turns(calls, 9))
        quality = np.divide(*(svm_objective(model, X, y, options.get("C", 1)) for model in models))
        print(
            f"| {name} | {1e3 * ours:.3g} ms | {1e3 * theirs:.3g} ms | {theirs / ours:#.2g}x | {quality:.4f} |",
            flush=True,
        )


def accuracy():
    print("| accuracy, a quarter held out | `SketchedSVC` | `LinearSVC` | scikit-learn's |\n" + "|---" * 4 + "|")
    for name in ("classic3", "k1b", "tr11"):
        X, unseen, y, truth = train_test_split(*corpus(name), random_state=0)
        models = (kind(random_state=0) for kind in (estimators.SketchedSVC, estimators.LinearSVC, svm.LinearSVC))
        print(f"| {name} |", *(f"{model.fit(X, y).score(unseen, truth):.3f} |" for model in models))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_chosen([small_svms, accuracy])
