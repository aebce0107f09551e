"""Real workers on the loopback interface."""

import contextlib
import os
import signal
import socket
import threading
import time
from pathlib import Path

import distributed
import polars as pl
import pytest

import gpupricer as gp
from gpupricer import backends
from gpupricer.engines.montecarlo import sampling
from gpupricer.valuation import cluster

HEADER = "right,spot,strike,expiry,rate,vol,exercise\n"
BOOK = (
    HEADER
    + "".join(f"put,100,{90 + k},1,0.05,0.{20 + k},{'american' * (k % 2)}\n" for k in range(24))
    + "put,x,1,1,0,0.2,\n"
)
ONE_TRADE = HEADER + "call,100,100,1,0.05,0.2,\n"


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**settings) as workers, distributed.Client(workers, set_as_default=False) as client:
        yield client


@pytest.fixture
def tasks(monkeypatch):
    """The functions that were sent to workers."""
    sent, submit = [], distributed.Client.submit
    monkeypatch.setattr(
        distributed.Client, "submit", lambda self, *a, **k: (sent.append(a[1]), submit(self, *a, **k))[1]
    )
    return sent


def test_rows_and_paths_are_split_with_bit_identical_output(client, tasks, run, monkeypatch):
    monkeypatch.setattr(sampling, "LAUNCH_NANOSECONDS", 1)
    for book, command in (
        (BOOK, ["price", "--greeks"]),
        (BOOK.replace(",0.05,", ",0.5:4% 1:5%,").replace("american", ""), ["risk"]),
        (BOOK, ["scenarios", "--spot=-5%,5%", "--method", "pde"]),
        (ONE_TRADE, ["price", "--method", "mc", "--paths", 3e6]),
    ):
        Path("book.csv").write_text(book)
        tasks.clear()
        assert run(*command, "book.csv", "--cluster", client.scheduler.address)[:2] == run(*command, "book.csv")[:2]
        assert len(tasks) > 4


def test_a_killed_worker_changes_nothing(client, price):
    book = HEADER + "".join(f"call,100,100,1,0.05,0.{20 + k},\n" for k in range(8))
    flags, pids, killed = ("--method", "mc", "--paths", 2**18, "--steps", 200), client.run(os.getpid), []

    def kill_a_busy_worker():
        for _ in range(2000):
            if busy := [address for address, keys in client.processing().items() if keys]:
                return killed.append(os.kill(pids[busy[0]], signal.SIGKILL))
            time.sleep(0.005)
        return None

    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    done = price(book, *flags, "--cluster", client.scheduler.address)
    killer.join()
    assert killed
    assert done[:2] == price(book, *flags)[:2]


def test_python_takes_a_client_or_an_address(client, tasks):
    book = pl.read_csv(BOOK.encode(), infer_schema=False)
    assert gp.price_book(book, cluster=client).equals(gp.price_book(book))
    assert gp.scenario_book(book, vol=0.01, cluster=client.scheduler.address).equals(gp.scenario_book(book, vol=0.01))
    assert len(tasks) > 8


def test_local_starts_its_own_workers(price):
    assert price(BOOK, "--cluster", "local")[:2] == price(BOOK)[:2]


def test_local_gives_each_gpu_a_worker(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,2")
    monkeypatch.setattr(distributed, "SpecCluster", lambda workers, *_, **__: workers)
    environments = [worker["options"]["env"] for worker in cluster._local_cluster(distributed).values()]
    assert environments == [{"CUDA_VISIBLE_DEVICES": "0"}, {"CUDA_VISIBLE_DEVICES": "2"}]


def test_an_unreachable_scheduler_is_a_clear_error(price, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as unused:  # bound, so that nothing else can listen there
        unused.bind(("127.0.0.1", 0))
        done = price(BOOK, "--cluster", f"127.0.0.1:{unused.getsockname()[1]}")
    assert (done.code, "no scheduler answers at 127.0.0.1" in done.err) == (2, True)


def test_a_client_with_no_gpu_leaves_the_cuda_backend_to_its_workers(client, tasks, monkeypatch):
    """These workers have none either, so it is they who say so."""
    monkeypatch.setattr(backends, "_start", lambda name: pytest.fail(f"the client started {name}"))
    monkeypatch.delitem(backends._started, "cuda", raising=False)
    with contextlib.suppress(gp.BackendError):
        gp.price_book(pl.read_csv(ONE_TRADE.encode()), backend="cuda", cluster=client)
    assert len(tasks) == 1


def test_local_gpu_workers_share_the_whole_memory(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3")
    monkeypatch.setattr(distributed, "SpecCluster", lambda workers, *_, **__: workers)
    (worker,) = cluster._local_cluster(distributed).values()
    assert worker["options"]["memory_limit"] == distributed.system.MEMORY_LIMIT
