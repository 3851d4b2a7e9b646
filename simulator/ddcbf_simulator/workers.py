"""Runs independent jobs in local processes, or on a Dask cluster."""

import logging
import multiprocessing
import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ddcbf_agent.support.errors import UserError, first_line
from ddcbf_agent.support.system import cores, keep_freed_memory

Result = TypeVar("Result")

_ATTEMPTS = 3


@dataclass(frozen=True)
class Workers:
    """`count` local processes (default: one a core), or the Dask cluster at `scheduler`."""

    count: int | None = None
    scheduler: str | None = None

    def map(
        self, function: Callable[..., Result], jobs: Sequence[tuple[Any, ...]], label: str
    ) -> list[Result]:
        """`function(*job)` for each job, in order. A job whose worker dies is run again."""
        count = min(self.count or len(cores()), len(jobs))
        finished: Iterator[tuple[int, Result]]
        if self.scheduler:
            finished = _on_cluster(self.scheduler, function, jobs)
        elif count <= 1:
            finished = ((i, _on_one_thread(function, *job)) for i, job in enumerate(jobs))
        else:
            finished = _in_processes(count, function, jobs)
        results = dict(tqdm(finished, label, len(jobs), leave=False, disable=None))
        return [results[index] for index in range(len(jobs))]


def _on_one_thread(function: Callable[..., Result], *arguments: Any) -> Result:
    """Sums then run in one order, so a result does not depend on where it was computed."""
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)
    keep_freed_memory()
    with threadpool_limits(1):
        return function(*arguments)


def _start_worker() -> None:
    # A job may import torch late, after the limits of `_on_one_thread` are set.
    os.environ["OMP_NUM_THREADS"] = "1"

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _in_processes(
    count: int, function: Callable[..., Result], jobs: Sequence[tuple[Any, ...]]
) -> Iterator[tuple[int, Result]]:
    waiting, fruitless = dict(enumerate(jobs)), 0
    while waiting:
        others = set(multiprocessing.active_children())
        pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker)
        try:
            futures = {pool.submit(_on_one_thread, function, *job): i for i, job in waiting.items()}
            for future in as_completed(futures):
                yield futures[future], future.result()
                del waiting[futures[future]]
                fruitless = 0
        except BrokenProcessPool:
            fruitless += 1
            if fruitless == _ATTEMPTS:
                raise UserError(
                    "worker processes keep dying, perhaps out of memory; try --workers 1"
                ) from None
        finally:
            if waiting:
                for process in set(multiprocessing.active_children()) - others:
                    process.kill()
            pool.shutdown(cancel_futures=True)


def _is_import_fault(error: BaseException | None) -> bool:
    """Dask wraps what went wrong on another machine, and may keep only its text."""
    return "No module named 'ddcbf" in "".join(traceback.format_exception(error))


def _on_cluster(
    address: str, function: Callable[..., Result], jobs: Sequence[tuple[Any, ...]]
) -> Iterator[tuple[int, Result]]:
    import distributed

    # Any part of Dask may log a lost scheduler's traceback. The client has a level of its own.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    try:
        client = distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise UserError(
            f"no Dask scheduler at {address} ({first_line(error)}); start one or check the address"
        ) from None
    with client:
        try:
            futures = {
                client.submit(_on_one_thread, function, *job, pure=False): index
                for index, job in enumerate(jobs)
            }
            for future in distributed.as_completed(futures):
                yield futures[future], future.result()
        except distributed.KilledWorker:
            raise UserError("Dask workers keep dying on one job; give them more memory") from None
        except Exception as error:
            if _is_import_fault(error):
                raise UserError(
                    f"the Dask cluster at {address} cannot load this ddcbf; install the same "
                    "release for its scheduler and its workers"
                ) from None
            if client.status == "running" and not isinstance(error, CancelledError):
                raise
            raise UserError(
                f"lost the Dask scheduler at {address}; start it, and repeat the command"
            ) from None
