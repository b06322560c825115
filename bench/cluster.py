"""Fits on a Dask cluster of two workers, beside the same fits in memory; and the bytes that an iteration moves.

python -m bench cluster. It needs CGPU_DATA.
"""

import contextlib
import functools
import warnings
from unittest import mock

import numpy as np
from sklearn.preprocessing import normalize

from bench import cases, large_inputs
from bench.timing import in_turns
from cgpu.estimators import NMF, PCA, LinearSVC

_CELLS, _CHUNKS = 40_000, 8
FITS = {
    "NMF": lambda X, y: NMF(12, random_state=0).fit(X),
    "PCA": lambda X, y: PCA(50, random_state=0).fit(X),
    "SVM, 11 classes": lambda X, y: LinearSVC(random_state=0).fit(X, y),
    "SVM, 2 classes": lambda X, y: LinearSVC(random_state=0).fit(X, y % 2),
}


@contextlib.contextmanager
def two_workers():
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster, set_as_default=True) as client:
        yield client


def persisted(client, X, chunks):
    import dask.array
    from distributed import wait

    lazy = dask.array.from_array(X, (-(-X.shape[0] // chunks), -1), asarray=False, name=False).persist()
    wait(lazy)
    client.rebalance()
    return lazy


def client_bytes(client, action):
    """The bytes that the client's own connections write and read during the action."""
    from distributed.comm.tcp import TCP, to_frames

    counts, write, read = [0, 0], TCP.write, TCP.read

    def is_the_clients(connection):
        return "client" in (connection.name or "").lower() or connection in client.rpc._created

    async def size(message):
        return sum(memoryview(frame).nbytes for frame in await to_frames(message, serializers=["dask", "pickle"]))

    async def counted_write(connection, message, *arguments, **options):
        written = await write(connection, message, *arguments, **options)
        counts[0] += written * (is_the_clients(connection) and connection.peer_address == client.scheduler.address)
        return written

    async def counted_read(connection, *arguments, **options):
        message = await read(connection, *arguments, **options)
        if is_the_clients(connection) and connection.peer_address == client.scheduler.address:
            counts[1] += await size(message)
        return message

    with mock.patch.object(TCP, "write", counted_write), mock.patch.object(TCP, "read", counted_read):
        action()
    return np.array(counts)


def bytes_in_an_iteration(client, X, y):
    """To the cluster and from it, for NMF and for a pass of the SVM."""
    from cgpu._passes.homes.cluster import Placement

    def per_pass(fit):
        sizes, run = [], Placement.run

        def counted(*arguments):
            results = []
            sizes.append(client_bytes(client, lambda: results.append(run(*arguments))))
            return results[0]

        with mock.patch.object(Placement, "run", counted), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit()
        return np.median(sizes, axis=0)

    nmf, svm = NMF(12, init="random", max_iter=9, random_state=0), LinearSVC(max_iter=4, random_state=0)
    return {"NMF": per_pass(lambda: nmf.fit(X)), "SVM": per_pass(lambda: svm.fit(X, y % 2))}


def main():
    warnings.filterwarnings("ignore", "Sending large graph")
    counts, labels = large_inputs.cells(100_000)
    X, y = normalize(cases.as_features("pbmc_facs", counts[:_CELLS])), labels[:_CELLS]
    # Starting a cluster limits this process to one thread too, so the fits in memory come first.
    in_memory = in_turns({name: functools.partial(fit, X, y) for name, fit in FITS.items()}, 3, budget=8)[0]
    with two_workers() as client:
        lazy = persisted(client, X, _CHUNKS)
        on_dask = in_turns({name: functools.partial(fit, lazy, y) for name, fit in FITS.items()}, 3, budget=12)[0]
        print("| fit | in memory | on Dask | ratio |\n" + "|---" * 4 + "|")
        for name, seconds in in_memory.items():
            print(f"| {name} | {seconds:.1f} s | {on_dask[name]:.1f} s | {on_dask[name] / seconds:.1f} |", flush=True)
        print("\n| cells | fit | bytes from the client | bytes to it |\n" + "|---" * 4 + "|")
        for count in (_CELLS // 10, _CELLS):
            for name, (sent, received) in bytes_in_an_iteration(
                client, persisted(client, X[:count], _CHUNKS), y[:count]
            ).items():
                print(f"| {count} | {name} | {sent:.0f} | {received:.0f} |", flush=True)


if __name__ == "__main__":
    main()
