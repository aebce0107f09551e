"""Spreads a batch over the workers of a dask.distributed scheduler, with the result of a single process."""

from __future__ import annotations

import contextlib
import logging
import math
import os
import subprocess
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpupricer import backends
from gpupricer.backends.threads import thread_count
from gpupricer.base import checks
from gpupricer.base.arrays import chunks
from gpupricer.contracts.mixed import payoffs_of
from gpupricer.engines.job import Job
from gpupricer.engines.risk_factors import RiskFactors
from gpupricer.errors import BackendError
from gpupricer.methods import Method
from gpupricer.trades.batch import Trades
from gpupricer.trades.local_vol import table_batches, uses_tables, warn_of_repairs, with_runner
from gpupricer.valuation.dispatch import price_trades
from gpupricer.valuation.results import Priced, Pricer

CONNECT_SECONDS = 4
WORKER_SECONDS = 30
TASKS_PER_WORKER = 4


def _on_worker(function: Callable[[Any, Job], Any], task: Any, settings: tuple[Any, ...]) -> Any:
    return function(task, replace(Job.of(*settings[:-1]), wants_scatter=settings[-1]))


def _price_rows(task: tuple[Trades, Method | None, RiskFactors | None], job: Job) -> Priced:
    return price_trades(task[0], task[1], replace(job, risk=task[2]))


def _devices() -> list[str]:
    """Return the GPUs that local workers may take, found without starting CUDA."""
    if "CUDA_VISIBLE_DEVICES" in os.environ:
        return [device for device in os.environ["CUDA_VISIBLE_DEVICES"].split(",") if device not in ("", "-1")]
    try:
        listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=10).stdout
    except (OSError, subprocess.SubprocessError):
        return []
    return [str(number) for number in range(sum(line.startswith("GPU") for line in listing.splitlines()))]


def _local_cluster(distributed: Any) -> Any:
    """Start a worker for each GPU, or with none for each core, on the loopback interface alone."""
    environments = [{"CUDA_VISIBLE_DEVICES": device} for device in _devices()]
    # Dask would give each worker one core's share of the memory. A GPU's worker does the work of many.
    memory = distributed.system.MEMORY_LIMIT // len(environments) if environments else "auto"
    environments = environments or [{"GPUPRICER_THREADS": "1"}] * thread_count(None)
    quiet = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    workers = {
        number: {
            "cls": distributed.Nanny,
            "options": {"nthreads": 1, "env": env, "memory_limit": memory, "silence_logs": logging.CRITICAL, **quiet},
        }
        for number, env in enumerate(environments)
    }
    return distributed.SpecCluster(
        workers, {"cls": distributed.Scheduler, "options": quiet}, silence_logs=logging.CRITICAL
    )


class Cluster:
    def __init__(self, client: Any, backend: str | None, threads: int | None) -> None:
        """`backend` and `threads` are as the user gave them: left out, each worker chooses its own."""
        self._client, self._backend, self._threads = client, backend, threads

    def wait_for_a_worker(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError as error:
            raise BackendError(f"the scheduler has had no worker for {WORKER_SECONDS} seconds: start one") from error

    def _result(self, future: Any) -> Any:
        """Wait for a task's result. The scheduler runs a lost task again elsewhere, so long as some worker is left."""
        while True:
            try:
                return future.result(timeout=2)
            except TimeoutError:
                self.wait_for_a_worker()
            except BackendError:
                raise
            except Exception as error:
                raise BackendError(
                    f"the cluster failed a task ({error!r}). Do all workers run this version?"
                ) from error

    def _map(self, function: Callable[[Any, Job], Any], tasks: Iterable[Any], job: Job) -> Iterator[Any]:
        settings = (job.tol, bool(job.greeks), "auto" if job.is_auto else job.dtype.name, self._backend, self._threads)
        pending: deque[Any] = deque()
        most = TASKS_PER_WORKER * max(len(self._client.nthreads()), 1)
        for task in tasks:
            pending.append(self._client.submit(_on_worker, function, task, (*settings, job.wants_scatter), pure=False))
            if len(pending) > most:
                yield self._result(pending.popleft())
        while pending:
            yield self._result(pending.popleft())

    def price_trades(self, trades: Trades, method: Method | None, job: Job) -> Priced:
        """Price a batch on the workers.

        It is split by rows or, where a few trades are simulated for their prices alone, by paths.
        """
        tasks = TASKS_PER_WORKER * max(len(self._client.nthreads()), 1)
        simulates = method.name == "mc" if method else not all(payoff.profile for payoff, _ in payoffs_of(trades))
        if simulates and trades.size < tasks and not job.greeks:
            return price_trades(
                trades, method, replace(job, cluster=lambda function, work: self._map(function, work, job))
            )
        for rows in (
            table_batches(trades, job.memory_budget) if uses_tables(trades) else ()
        ):  # a worker's warnings stay with it
            warn_of_repairs(with_runner(trades.take(rows[trades.expiry[rows] > 0]), job))
        priced = Priced.empty(trades.size, job.greeks * max(trades.asset_count, 1))
        pieces = list(chunks(np.arange(trades.size), math.ceil(trades.size / tasks)))
        work = ((trades.take(rows).renumbered(), method, job.risk) for rows in pieces)
        for rows, part in zip(pieces, self._map(_price_rows, work, job), strict=True):
            priced.put(rows, part)
            if job.progress:
                job.progress.begin(rows.size)
                job.progress.advance(np.inf)
        return priced


def own_backend(cluster: Any, backend: str | None) -> str | None:
    """Return the backend of this process.

    With a cluster, `backend` is the workers'. This process only reads, plans and writes, which needs no GPU.
    """
    if cluster is None or backend not in (None, "cuda"):
        return backend
    try:
        return backends.get("native").name
    except BackendError:
        return "numpy"


@contextlib.contextmanager
def pricer_on(cluster: Any, backend: str | None, threads: int | None) -> Iterator[Pricer]:
    """Yield what prices each chunk: this process for None, or a scheduler for an address, a `Client` or "local"."""
    if cluster is None:
        yield price_trades
        return
    try:
        import distributed
    except ImportError as error:
        raise BackendError("a cluster needs dask.distributed: install the extra `cluster`") from error
    checks.instance("cluster", cluster, str, distributed.Client)
    with contextlib.ExitStack() as stack:
        client = cluster
        if isinstance(cluster, str):
            target = stack.enter_context(_local_cluster(distributed)) if cluster == "local" else cluster
            try:
                client = stack.enter_context(distributed.Client(target, timeout=CONNECT_SECONDS, set_as_default=False))
            except (OSError, ValueError) as error:
                raise BackendError(
                    f"no scheduler answers at {cluster} ({error}). Check the address, or use `local`"
                ) from error
        workers = Cluster(client, backend, threads)
        workers.wait_for_a_worker()
        yield workers.price_trades
