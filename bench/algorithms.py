"""What whole algorithms ask of a device, counted on the simulator: python -m bench algorithms. These are not times."""

import gc
from dataclasses import dataclass
from unittest import mock

import numpy as np
import scipy.sparse as sp

from bench.cases import random_csr, random_text
from bench.homes import mixtures
from cgpu._passes.homes.resident import PartlyResidentHome
from cgpu.backends import _cuda
from cgpu.estimators import NMF, SeparableNMF, SketchedPCA, SketchedSVC
from cgpu.linalg import leverage_scores, lstsq, svd
from cgpu.nmf import factorize
from cgpu.nmf._solvers.fit import step_together


def _sides(X):
    return np.cos(np.arange(X.shape[0]), dtype=np.float32)


def _classes(X):
    return np.arange(X.shape[0]) % 3


ALGORITHMS = {
    "svd, k = 10": lambda X: svd(X, 10, 0, backend="cuda"),
    "SketchedPCA.fit, k = 10": lambda X: SketchedPCA(10, backend="cuda", random_state=0).fit(X),
    "lstsq": lambda X: lstsq(X, _sides(X), 0, backend="cuda"),
    "leverage_scores": lambda X: leverage_scores(X, 0, backend="cuda"),
    "SketchedSVC, refined, 3 classes": lambda X: SketchedSVC(
        8, C=0.01, refine=True, backend="cuda", random_state=0
    ).fit(X, _classes(X)),
    "factorize, k = 8": lambda X: factorize(X, 8, seed=0, backend="cuda"),
    "SeparableNMF, k = 8": lambda X: SeparableNMF(8, backend="cuda", random_state=0).fit(X),
    "factorize, refined, k = 8": lambda X: factorize(X, 8, seed=0, backend="cuda", refine=True, tol=0, max_iter=10),
}
NEED_FEW_COLUMNS = ("lstsq", "leverage_scores")


def matrix_for(name, sparse, scale=1):
    """In float32. Least squares gets 128 columns with six entries in a row, and the others get text."""
    if not sparse:
        return mixtures(int(4000 * scale), 200, 8, noise=0.3).astype(np.float32)
    if name in NEED_FEW_COLUMNS:
        return random_csr(np.full(int(8000 * scale), 6), 128, np.float32)
    return random_text(int(2000 * scale), 1000, 25, np.float32)


def unsorted(X):
    """A CSR with its columns shuffled, as `X[:, genes]` leaves it."""
    return X[:, np.random.default_rng(0).permutation(X.shape[1])]


def size_of(X):
    return X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if sp.issparse(X) else X.nbytes


@dataclass(frozen=True)
class Counts:
    launches: int
    """Kernels, cuBLAS's products, fills and copies within the device."""
    waits: int
    up: int
    down: int
    global_atomics: int
    bytes_read: int
    """Each sector counts once in a launch, as if a cache lasted for just that long."""
    peak_bytes: int


def count(machine, action):
    """The result of the action, and its counts."""
    gc.collect()
    settings, before = machine.settings, machine.used
    settings.global_atomics, settings.bytes_read, machine.peak = 0, 0, before
    with machine.recording() as calls:
        result = action()
    up, down = (sum(call[2] for call in calls if call[:2] == ("copy", way)) for way in ("hd", "dh"))
    launches = sum(call[0] in ("kernel", "gemm", "fill") or call[:2] == ("copy", "dd") for call in calls)
    waits = sum(call[0] == "wait" or (call[:2] == ("copy", "dh") and call[4] is None) for call in calls)
    return result, Counts(
        launches, waits, up, down, settings.global_atomics, settings.bytes_read, machine.peak - before
    )


def on_a_small_device(machine, capacity, action):
    """The result of the action, and the bytes of X that each of its passes sent up."""
    from cgpu.backends._cuda.runtime.uploads import _Slot

    sent, send, traverse = [], _Slot.send, PartlyResidentHome.traverse

    def counted_send(slot, piece):
        if sent:
            sent[-1] += _cuda.runtime.residency.Room.size_of(piece)
        return send(slot, piece)

    gc.collect()
    with (
        mock.patch.object(machine, "capacity", machine.used + capacity),
        mock.patch.object(_Slot, "send", counted_send),
        mock.patch.object(PartlyResidentHome, "traverse", lambda *given: sent.append(0) or traverse(*given)),
    ):
        return action(), sent


def table(machine):
    print("| | X | from | launches | waits | up | down | global atomics | read | peak memory |\n" + "|---" * 10 + "|")
    for name, run in ALGORITHMS.items():
        for sparse in (False, True):
            X = matrix_for(name, sparse)
            for origin, given in (("host", X), ("device", _cuda.to_device(X))):
                made = count(machine, lambda run=run, given=given: run(given))[1]
                sizes = (made.up, made.down, made.bytes_read, made.peak_bytes)
                up, down, read, peak = (each / size_of(X) for each in sizes)
                print(
                    f"| {name} | {'sparse' if sparse else 'dense'} | {origin} | {made.launches} | {made.waits} | "
                    f"{up:.2f} | {down:.2f} | {made.global_atomics / X.size:.2f} | {read:.0f} | {peak:.1f} |",
                    flush=True,
                )


def small_device(machine):
    print(
        "\n| on a device of half X's size | X | passes | most of X sent in a pass after the first |\n"
        + "|---" * 4
        + "|"
    )
    for name, run in ALGORITHMS.items():
        for sparse in (False, True):
            X = matrix_for(name, sparse, 25 if sparse else 3)
            sent = on_a_small_device(machine, size_of(X) // 2, lambda run=run, X=X: run(X))[1]
            kind = "sparse" if sparse else "dense"
            print(f"| {name} | {kind} | {len(sent)} | {max(sent[1:]) / size_of(X):.2f} |", flush=True)


def nmf_iteration(machine, loss):
    """The launches and the waits of one iteration, averaged over two windows of the stopping test."""
    X, counts = random_text(300, 200, 15, np.float32), []

    def counted(fits):
        counts.append(count(machine, lambda: step_together(fits))[1])

    with mock.patch("cgpu.nmf._solvers.fit.step_together", counted):
        NMF(8, init="random", beta_loss=loss, tol=0, max_iter=15, backend="cuda", random_state=0).fit(X)
    return tuple(np.mean([(each.launches, each.waits) for each in counts[5:]], axis=0).tolist())


def nmf_iterations(machine):
    print("\n| NMF, k = 8, sparse | launches in an iteration | waits |\n|---|---|---|")
    for loss in ("frobenius", "kullback-leibler"):
        print(f"| {loss} |", *(f"{each} |" for each in nmf_iteration(machine, loss)))


def peak_memory(machine):
    print("\n| peak bytes for each nonzero, from the host | sorted indices | unsorted |\n|---|---|---|")
    X, fit = (
        random_csr(np.full(5000, 100), 5000, np.float32),
        SketchedPCA(4, tol=0.1, backend="cuda", random_state=0).fit,
    )
    X.sum_duplicates()
    peaks = (count(machine, lambda X=X: fit(X))[1].peak_bytes / X.nnz for X in (X, unsorted(X)))
    print("| PCA |", *(f"{peak:.1f} |" for peak in peaks))


if __name__ == "__main__":
    from tests import gpusim

    table(simulator := gpusim.install())
    small_device(simulator)
    peak_memory(simulator)
    nmf_iterations(simulator)
