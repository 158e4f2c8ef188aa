"""Fitting replicates in other processes, any of which may be killed."""

from __future__ import annotations

import os
import threading
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack, suppress
from itertools import islice
from typing import TYPE_CHECKING

import cloudpickle
import psutil

from epimix.studies.folder import Replicate
from epimix.studies.plan import Plan, failure

if TYPE_CHECKING:
    from distributed import Client

Task = tuple[int, int, str]
KILLED = "Its process was killed, perhaps for lack of memory. Resume the study, with fewer workers, to try it again"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _replicate(plan: Plan, task: Task) -> Replicate:
    return plan.run(*task)


def locally(plan: Plan, tasks: list[Task], workers: int) -> Iterator[Replicate]:
    if workers == 1 or len(tasks) < 2:
        yield from (plan.run(*task) for task in tasks)
        return
    waiting = deque(tasks)
    while waiting:
        lost: list[Task] = []
        yield from _until_broken(plan, waiting, workers, lost)
        # One death takes the whole pool with it. Run alone, a replicate shows whether it was the cause.
        suspects = deque(lost)
        while suspects:
            yield from _until_broken(plan, suspects, 1, lost := [])
            yield from (failure(task, KILLED) for task in lost)


def _until_broken(plan: Plan, waiting: deque[Task], workers: int, lost: list[Task]) -> Iterator[Replicate]:
    import loky  # unlike the standard library's pool, it needs no guard in the user's script

    pool = loky.ProcessPoolExecutor(workers, env=_ONE_THREAD, initializer=_watch_parent, initargs=(os.getpid(),))
    running: dict[Future[Replicate], Task] = {}
    try:
        while waiting or running:
            while waiting and len(running) < 2 * workers - 1:
                running[pool.submit(_replicate, plan, waiting[0])] = waiting[0]
                waiting.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield future.result()
                del running[future]
    except BrokenExecutor:
        lost += running.values()
    finally:
        pool.shutdown(kill_workers=True)


def _watch_parent(pid: int) -> None:
    """End this worker if the study is killed outright. On Windows, an orphan keeps its parent's id."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(pid)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def on_cluster(plan: Plan, tasks: list[Task], client: Client | str) -> Iterator[Replicate]:
    try:
        import distributed
    except ImportError:
        raise ImportError("A cluster needs Dask: install epimix with its 'dask' extra.") from None
    with ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(distributed.Client(client, set_as_default=False))
        assert not isinstance(client, str)
        # As a task, unlike scattered data, the plan is made again if the worker that holds it dies.
        shared = client.submit(cloudpickle.loads, cloudpickle.dumps(plan))
        waiting, running = iter(tasks), distributed.as_completed(loop=client.loop)
        submitted: dict[object, Task] = {}
        while True:
            room = 2 * max(sum(client.nthreads().values()), 1) - running.count()
            for task in islice(waiting, max(room, 0)):
                running.add(future := client.submit(_replicate, shared, task, pure=False))
                submitted[future.key] = task
            if running.is_empty():
                return
            task = submitted.pop((future := next(running)).key)
            yield failure(task, KILLED) if isinstance(future.exception(), distributed.KilledWorker) else future.result()
