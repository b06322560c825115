"""What `python -m bench jobs` leaves out about NMF: python -m bench general_nmf [FIGURE ...]. It needs CGPU_DATA."""

import itertools
import warnings
from contextlib import nullcontext
from functools import partial
from unittest import mock

import numpy as np
import scipy.sparse as sp
from scipy.special import kl_div
from sklearn import decomposition
from sklearn.preprocessing import normalize

from bench.cases import counts_of, features_of
from bench.timing import in_turns, run_chosen
from cgpu.estimators import NMF, ConsensusNMF
from cgpu.nmf import choose_rank

LOSSES = ("frobenius", "kullback-leibler")


def planted_counts(seed, k, shape=(600, 400)):
    rng = np.random.default_rng(seed)
    rates = rng.dirichlet(np.full(k, 0.3), shape[0]) @ rng.gamma(0.3, 5, (k, shape[1]))
    return sp.csr_array(rng.poisson(rates).astype(float))


def with_missing(X, share):
    return np.where(np.random.default_rng(0).random(X.shape) < share, np.nan, X)


def with_rare_programmes(seed, shape, common, rare, share):
    """Counts, and their true W and H. A rare programme has that share of the samples, and a fiftieth of the genes."""
    rng, (n, d) = np.random.default_rng(seed), shape
    levels = rng.lognormal(0, 1.8, d)
    H = normalize(levels * rng.lognormal(0, 0.6, (common + rare, d)), "l1")
    W = np.pad(rng.dirichlet(np.full(common, 0.3), n), ((0, 0), (0, rare)))
    quiet_genes, samples = rng.permutation(np.argsort(levels)[: d // 2]), rng.permutation(n)
    for number in range(rare):
        H[common + number] = 0.85 * H[:common].mean(axis=0)
        H[common + number, quiet_genes[number::25]] += 0.15 / len(quiet_genes[number::25])
        W[samples[number :: round(1 / share)]] = np.eye(common + rare)[common + number]
    W *= rng.lognormal(6, 0.4, (n, 1))
    return sp.csr_array(rng.poisson(W @ H).astype(float)), W, H


def solver_for(loss):
    return "cd" if loss == "frobenius" else "mu"


def how_settled(X, W, H, loss="frobenius"):
    """After 100 more iterations of scikit-learn: the least cosine of a factor, and the share of main factors kept."""
    more = decomposition.NMF(len(H), init="custom", max_iter=100, tol=0, solver=solver_for(loss), beta_loss=loss)
    later = more.fit_transform(X, W=W.astype(X.dtype), H=H.astype(X.dtype))
    main, later_main = ((w * np.linalg.norm(h, axis=1)).argmax(axis=1) for w, h in ((W, H), (later, more.components_)))
    return (normalize(H) * normalize(more.components_)).sum(axis=1).min(), np.mean(main == later_main)


def penalised_objective(model, X):
    """Of an NMF whose two penalties are the same."""
    W, H, dense = model.fit_transform(X), model.components_, X.toarray()
    loss = np.square(dense - W @ H).sum() / 2 if model.beta_loss == "frobenius" else kl_div(dense, W @ H).sum()
    penalties = (model.l1_ratio * each.sum() + (1 - model.l1_ratio) / 2 * np.square(each).sum() for each in (W, H))
    return loss + model.alpha_W * np.dot(list(penalties), X.shape[::-1])


def _error(X, k, **options):
    return NMF(k, **options).fit(X).reconstruction_err_


def optima():
    """The error of counts over five seeds, since one local optimum says little."""
    for name, k in (("k1b", 20), ("classic3", 10), ("tr11", 9)):
        X, cells = counts_of(name)[0], []
        for swapping in (nullcontext(), _without_swaps()):
            with swapping:
                errors = [_error(X, k, beta_loss=LOSSES[1], random_state=seed) for seed in range(5)]
            cells.append(f"{np.median(errors):.2f} ({min(errors):.2f} to {max(errors):.2f})")
        print(f"{name}, k = {k}: {cells[0]}; without swaps {cells[1]}", flush=True)


def _without_swaps():
    return mock.patch("cgpu.nmf._solvers.swaps._proposal", return_value=None)


def rare():
    """The error over that of a start from the truth, and the time over that of a fit without swaps."""
    for *sizes, share in (((3000, 1500), 5, 2, 0.003), ((4000, 5000), 3, 3, 0.005), ((20_000, 2000), 10, 2, 0.002)):
        for loss in LOSSES:
            excesses, slowdowns, options = [], [], {"beta_loss": loss, "backend": "numba"}
            for seed in range(5):
                X, W, H = with_rare_programmes(seed, *sizes, share)
                fit = partial(_error, X, len(H), random_state=seed, **options)
                seconds, errors = in_turns({"with": fit, "without": _without_swaps()(lambda *_, fit=fit: fit())}, 3, 2)
                best = NMF(len(H), init="custom", **options).fit(X, W=W + 1, H=H).reconstruction_err_
                excesses.append(errors["with"] / best - 1)
                slowdowns.append(seconds["with"] / seconds["without"])
            print(f"{sizes}, {loss}: at most {max(excesses):+.0e}, in {np.median(slowdowns):.2f} times", flush=True)


def missing():
    """Both relative to a fit that saw all entries: the error on the missing ones, and the time."""
    cells = features_of("pbmc_facs")
    genes = np.argsort(-cells.sum(axis=0))[:1000]
    for name, X in (("planted", planted_counts(0, 8, (2000, 1000))), ("pbmc_facs, 1000 genes", cells[:, genes])):
        dense, k = X.toarray(), 8
        for loss, share, form in itertools.product(LOSSES, (0.05, 0.3), (np.asarray, sp.csr_array)):
            is_missing = np.isnan(spoilt := with_missing(dense, share))
            model = NMF(k, beta_loss=loss, nan_policy="omit", random_state=0, backend="numba")

            def fitted(X, model=model):
                return model.fit_transform(X), model.components_

            for each in (dense, spoilt):  # compiles
                fitted(form(each[:300]))
            seconds, fits = in_turns({0: partial(fitted, form(dense)), 1: partial(fitted, form(spoilt))}, 3, 1)
            seeing, blind = (np.linalg.norm((dense - W @ H)[is_missing]) for W, H in fits.values())
            ratios = f"error {blind / seeing:.2f} times, time {seconds[1] / seconds[0]:.2f} times"
            print(f"{name}, {loss}, {share:.0%} missing, {form.__name__}: {ratios}", flush=True)


def planted():
    """How often the planted k is found, by held-out error and by stability."""
    sizes = 1 + np.arange(10) % 7
    sets = [planted_counts(seed, k) for seed, k in enumerate(sizes)]
    for loss in LOSSES:
        held_out = [choose_rank(X, range(1, 10), beta_loss=loss, seed=0).k for X in sets]
        stable = [ConsensusNMF(range(1, 10), beta_loss=loss, random_state=0).fit(X).n_components_ for X in sets]
        print(f"{loss}: choose_rank {np.sum(held_out == sizes)}, consensus {np.sum(stable == sizes)} of 10", flush=True)


def penalties():
    for loss, X, alpha in (
        ("frobenius", features_of("classic3"), 1e-5),
        ("kullback-leibler", counts_of("classic3")[0], 1e-3),
    ):
        for l1_ratio in (0, 0.5, 1):
            options = {"beta_loss": loss, "solver": solver_for(loss), "alpha_W": alpha, "l1_ratio": l1_ratio}
            ours, theirs = (
                penalised_objective(kind(6, random_state=0, **options), X) for kind in (NMF, decomposition.NMF)
            )
            print(f"{loss}, l1_ratio = {l1_ratio}: our objective / scikit-learn's = {ours / theirs:.5f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_chosen([optima, rare, missing, planted, penalties])
