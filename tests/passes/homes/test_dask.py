"""Dask arrays, on a real cluster of worker processes where that matters."""

import os
import pickle
import signal
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import cgpu
from bench.synthetic import separable
from cgpu._passes import Pass, home_of
from cgpu._passes.basis import find_range
from cgpu._passes.homes.cluster import Placement
from cgpu.estimators import NMF, LinearSVC
from cgpu.nmf import factorize, find_anchors
from tests.helpers import assert_close, run_python
from tests.optional import needs, optional

dask = optional("dask")
da = optional("dask.array")
distributed = optional("dask.distributed")

UNEVEN = ((1, 70, 0, 29, 100), (13, 2, 25))
SPLITS = {"rows": (UNEVEN[0], (40,)), "columns": ((200,), UNEVEN[1]), "both": UNEVEN}
X, ANCHORS = separable(4, 0, (200, 40), noise=0.01)


def chunked(X, chunks, form=np.asarray):
    return da.from_array(X, chunks).map_blocks(form, meta=form(np.ones((1, 1), X.dtype)))


@pytest.mark.usefixtures("on_cluster")
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.coo_matrix])
@pytest.mark.parametrize("kind", [cgpu.CountGauss, cgpu.CountSketch, cgpu.Gaussian])
@pytest.mark.slow
def test_products_for_uneven_chunks(form, kind):
    left, right, lazy = kind(7, 200, seed=1), kind(7, 40, seed=1), chunked(X, UNEVEN, form)
    for product, expected in ((left @ lazy, left @ X), (lazy @ right.T, X @ right.T)):
        assert isinstance(product, da.Array) and product.shape == expected.shape
        assert_close(product.compute(), expected)


def test_vectors_dtypes_and_errors():
    lazy = da.from_array(X.astype(np.float32), UNEVEN)
    vector = cgpu.sketch(lazy[:, 0], 5, seed=1)
    assert vector.dtype == vector.compute().dtype == np.float32
    assert_close(vector.compute(), cgpu.sketch(X[:, 0], 5, seed=1))
    with pytest.raises(ValueError, match="needs 9 rows"):
        cgpu.CountGauss(5, 9) @ lazy
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        cgpu.sketch(lazy[lazy[:, 0] > 0.5], 5)
    spoilt = da.from_array(np.where(X[150, 20] == X, np.nan, X), UNEVEN)
    product = cgpu.sketch(spoilt, 5)
    for call in (product.compute, partial(factorize, spoilt)):
        with pytest.raises(ValueError, match="NaN at row 150, column 20"):
            call()


def test_a_terabyte_is_a_small_graph_with_a_tree_of_sums():
    product = cgpu.sketch(da.zeros((10**9, 128), chunks=(10**7, 128)), 256, seed=0)
    graph = product.__dask_graph__()
    assert len(pickle.dumps(graph)) < 100_000
    assert max(map(len, graph.get_all_dependencies().values())) <= 4


@pytest.mark.usefixtures("on_cluster")
@pytest.mark.slow
def test_a_worker_killed_mid_job(tmp_path):
    def read_chunk(chunk, block_id=None):
        if block_id == (3, 1) and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return chunk

    lazy = da.from_array(X, UNEVEN).map_blocks(read_chunk, meta=X[:0, :0])
    assert_close(cgpu.sketch(lazy, 7, seed=1).compute(), cgpu.sketch(X, 7, seed=1))
    (tmp_path / "killed").unlink()
    np.testing.assert_array_equal(find_anchors(lazy, 4, seed=1), find_anchors(X, 4, seed=1))
    assert (tmp_path / "killed").exists()


@pytest.mark.usefixtures("on_cluster")
@pytest.mark.parametrize("loss", ["frobenius", "kullback-leibler", "squared hinge"])
@pytest.mark.parametrize("is_persisted", [False, True])
@pytest.mark.slow
def test_a_solver_survives_the_loss_of_a_worker_and_its_graphs_do_not_grow(monkeypatch, loss, is_persisted):
    """The worker takes its chunks' weights or margins with it."""
    client, sizes, run = distributed.get_client(), [], Placement.run

    def interrupted(*arguments):
        sizes.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
        if len(sizes) == 9:
            os.kill(min(client.run(os.getpid).values()), getattr(signal, "SIGKILL", signal.SIGTERM))
        return run(*arguments)

    def predictions(data):
        if loss == "squared hinge":
            return LinearSVC(C=10, tol=1e-9).fit(data, X[:, 0] > np.median(X[:, 0])).decision_function(X)
        model = NMF(3, beta_loss=loss, init="random", tol=1e-5, max_iter=1000, random_state=0)
        return model.fit_transform(data) @ model.components_

    monkeypatch.setattr(Placement, "run", interrupted)
    client.wait_for_workers(2)
    expected, lazy = predictions(abs(X)), chunked(abs(X), (30, 40)).persist() if is_persisted else None
    found = predictions(lazy if is_persisted else chunked(abs(X), SPLITS["rows"]))
    np.testing.assert_allclose(found, expected, atol=0.01 * np.abs(expected).max())
    moved = lazy.npartitions if is_persisted else 0  # a persisted chunk that changes its worker stays as one more task
    assert len(sizes) > 20 and min(sizes[-6:]) <= max(sizes[:9]) + moved


@pytest.mark.usefixtures("on_cluster")
@pytest.mark.parametrize(("batch_bytes", "tasks"), [(2**28, 2), (1, 8)])
@pytest.mark.slow
def test_a_worker_takes_its_persisted_chunks_together_and_fetches_each_once(monkeypatch, batch_bytes, tasks):
    """All chunks start on one worker. Dask's memory manager drops the replicas that no task needs at the moment."""
    client = distributed.get_client()
    client.wait_for_workers(2)
    monkeypatch.setattr("cgpu._passes.homes.cluster._BATCH_BYTES", batch_bytes)
    first, second = sorted(client.nthreads())
    lazy = client.persist(chunked(X, (25, 40)), workers=[first])
    work = Pass(lambda part: part.matrix.values.sum(axis=0), needs="rows", is_pinned=True)

    def fetches():
        return client.run(lambda dask_worker: dask_worker.state.transfer_incoming_count_total)[second]

    with home_of(lazy, "numpy") as home:
        home.run(work)
        before = fetches()
        client.amm.run_once()
        with distributed.get_task_stream() as stream:
            assert_close(home.run(work), X.sum(axis=0))
        assert fetches() == before > 0
    workers = [each["worker"] for each in stream.data if "on_each" in str(each["key"])]
    assert sorted(workers) == [first] * (tasks // 2) + [second] * (tasks // 2)


def assert_same_factorization(lazy, X, *arguments):
    ours, single = (factorize(matrix, *arguments, seed=2) for matrix in (lazy, X))
    np.testing.assert_array_equal(ours.anchors, single.anchors)
    np.testing.assert_array_equal(ours.votes, single.votes)
    np.testing.assert_allclose(ours.W @ ours.H, single.W @ single.H, atol=1e-9)
    assert ours.relative_error == pytest.approx(single.relative_error)


@pytest.mark.usefixtures("on_cluster")
@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize(("k", "selection", "form"), [(4, "votes", np.asarray), (None, "auto", sp.csr_array)])
@pytest.mark.slow
def test_nmf_on_the_cluster(split, k, selection, form):
    assert_same_factorization(chunked(X, SPLITS[split], form), X, k, selection)


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize(
    ("selection", "compression"), [("spa", "power"), ("xray", None), ("smooth", "gaussian"), ("spa", "qr")]
)
@pytest.mark.slow
def test_nmf_with_other_methods(split, selection, compression):
    exact = separable(4, 0, (200, 40))[0]
    lazy = chunked(exact, SPLITS[split])
    result = factorize(lazy, 4, selection, compression, seed=2)
    assert set(result.anchors) == ANCHORS and result.relative_error < 1e-12


def test_workers_report_only_their_local_extremes(monkeypatch):
    wide = np.tile(separable(3, 0, (50, 300))[0], 2)
    widths, winners = [], cgpu.nmf._anchors.votes._winners
    monkeypatch.setattr(
        cgpu.nmf._anchors.votes, "_winners", lambda Z, *rest: widths.append(Z.shape[1]) or winners(Z, *rest)
    )
    found = find_anchors(da.from_array(wide, (50, 200)), 3, "votes", projections=8, seed=0)
    assert widths[:3] == [200] * 3 and len(widths) == 4 and widths[3] <= 3 * 16
    np.testing.assert_array_equal(found, find_anchors(wide, 3, "votes", projections=8, seed=0))


@pytest.mark.parametrize("sparse", [False, True])
def test_cupy_chunks(cupy, sparse):
    import cupyx.scipy.sparse

    form = (lambda chunk: cupyx.scipy.sparse.csr_matrix(sp.csr_matrix(chunk))) if sparse else cupy.asarray
    lazy = chunked(X, ((71, 129), (15, 25)), form)
    with dask.config.set(scheduler="synchronous"):
        for axis in (0, 1):
            pending = cgpu.sketch(lazy, 7, axis, seed=1)
            assert type(pending._meta) is cupy.ndarray
            product = pending.compute()
            assert type(product) is cupy.ndarray
            assert_close(product.get(), cgpu.sketch(X, 7, axis, seed=1))
        assert_same_factorization(lazy, X, 4)


def test_sparse_chunks_are_joined_into_rows():
    lazy = chunked(X, UNEVEN, sp.coo_matrix)
    assert_close(cgpu.linalg.leverage_scores(lazy), np.square(np.linalg.qr(X)[0]).sum(axis=1))


@pytest.mark.parametrize("shape", [(0, 3), (5, 0)])
def test_empty_arrays(shape):
    np.testing.assert_array_equal(
        cgpu.sketch(da.zeros(shape, chunks=2), 4).compute(), np.zeros((4, shape[1])), strict=True
    )


def test_complex_and_masked_chunks():
    assert_close(cgpu.sketch(da.from_array(X * 1j, UNEVEN), 4, seed=0).compute(), cgpu.sketch(X * 1j, 4, seed=0))
    with pytest.raises(ValueError, match="masked values"):
        cgpu.linalg.svd(da.ma.masked_greater(da.from_array(X, UNEVEN), 0.5), 2)


@pytest.mark.usefixtures("on_cluster")
def test_a_basis_of_low_rank_columns_is_computed_once_and_stays_on_the_cluster():
    home = home_of(chunked(X[:, :2] @ X[:2], SPLITS["rows"]))
    Q = find_range(home, 6, 0, seed=0)
    assert len(distributed.futures_of(Q)) == len(Q.__dask_graph__()) == 4
    assert_close((Q.T @ Q).compute(), np.eye(6))


def test_query_planning_is_refused_by_name():
    needs("dask")
    code = """
import cgpu, dask.array
try:
    cgpu.sketch(dask.array.ones((9, 3)), 2)
except ValueError as error:
    print(error)
"""
    assert "array.query-planning; set it to False" in run_python(code, DASK_ARRAY__QUERY_PLANNING="True")
