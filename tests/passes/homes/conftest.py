import pytest

from cgpu._base import chunked
from cgpu._files import source, streams
from tests.optional import optional

distributed = optional("dask.distributed")


@pytest.fixture(scope="package")
def cluster():
    """Its workers need not compile anything. Dask's own threads test the other backends."""
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        env={"CGPU_BACKEND": "numpy"},
    ) as cluster:
        yield cluster


@pytest.fixture
def on_cluster(cluster):
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2, timeout=120)
        yield


@pytest.fixture
def small_parts(monkeypatch):
    """Makes small matrices take several parts, from any source."""
    monkeypatch.setattr(source, "PART_BYTES", 12_000)
    monkeypatch.setattr(streams, "CHUNK_CHARACTERS", 30_000)
    monkeypatch.setattr(chunked, "PART_ENTRIES", 1500)
