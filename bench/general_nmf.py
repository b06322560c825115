"""What `bench.jobs` leaves out about NMF: python -m bench.general_nmf [FIGURE ...]. It needs CGPU_DATA."""

import warnings
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.special import kl_div
from sklearn import decomposition
from sklearn.preprocessing import normalize

from bench import on_the_kernels
from bench.cases import counts_of, features_of
from bench.timing import in_turns, run_chosen
from cgpu.estimators import NMF, ConsensusNMF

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


def settling():
    """From five seeds, since one local optimum says little."""
    cases = [("k1b", 20), ("reuters", 15), ("pbmc_facs", 12), ("classic3", 10), ("tr11", 9)]
    print("| loss | data | sweeps | error | least cosine | least share kept |\n" + "|---" * 6 + "|")
    for loss in LOSSES:
        for name, k in cases:
            if loss != "frobenius" and name in ("reuters", "pbmc_facs"):  # no counts; minutes for each of the checks
                continue
            X = features_of(name) if loss == "frobenius" else counts_of(name)[0]
            models = [NMF(k, beta_loss=loss, random_state=seed) for seed in range(5)]
            cosine, kept = np.min([how_settled(X, each.fit_transform(X), each.components_, loss) for each in models], 0)
            sweeps, errors = (sorted(getattr(each, of) for each in models) for of in ("n_iter_", "reconstruction_err_"))
            ranges = f"{sweeps[0]} to {sweeps[-1]} | {errors[0]:.2f} to {errors[-1]:.2f}"
            print(f"| {loss} | {name}, k = {k} | {ranges} | {cosine:.3f} | {kept:.1%} |", flush=True)


def planted():
    for loss in LOSSES:
        sizes = 3 + np.arange(10) % 5
        models = (ConsensusNMF(range(2, 10), beta_loss=loss, random_state=0) for _ in sizes)
        found = [model.fit(planted_counts(seed, sizes[seed])).n_components_ for seed, model in enumerate(models)]
        print(f"{loss}: the planted k is found in {np.sum(found == sizes)} of 10 data sets", flush=True)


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


def growth():
    for loss, X in (("frobenius", features_of("k1b")), ("kullback-leibler", counts_of("k1b")[0])):
        seconds, models = in_turns(
            {k: partial(NMF(k, beta_loss=loss, random_state=0).fit, X) for k in (10, 30, 100)}, 3
        )
        cells = (f"k = {k}: {each:.2f} s, {models[k].n_iter_} sweeps" for k, each in seconds.items())
        print(f"{loss}:", "; ".join(cells), f"({seconds[100] / seconds[10]:.0f}x)", flush=True)


if __name__ == "__main__":
    on_the_kernels()
    warnings.simplefilter("ignore")
    run_chosen([settling, planted, penalties, growth])
