"""Running independent jobs: here, on local cores, or on a Dask cluster.

Every job computes on one thread, so its result does not depend on where it runs or on what runs beside it.
"""

import io
import os
import pickle
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from edge.errors import InputError
from host.detectors.base import Job, Progress, no_progress

JobProgress = Callable[[int, float], None]  # a job's number, and the share of it that is done
_POLL_SECONDS = 0.2
_SHARED_BYTES = 10_000


@dataclass(frozen=True)
class Outcome:
    """A job's result, or why it has none."""

    result: Any = None
    seconds: float = 0.0
    failure: str | None = None


def run_jobs(
    jobs: Sequence[Job], progress: JobProgress, workers: int | None = None, scheduler: str | None = None
) -> list[Outcome]:
    """The outcome of each job, in order. A job that fails, or whose worker is lost, does not stop the others."""
    if scheduler:
        return _run_on_cluster(jobs, progress, scheduler)
    from joblib import cpu_count  # unlike os.cpu_count, it knows a container's limit

    workers = min(workers or cpu_count(), len(jobs))
    if workers > 1:
        return _run_on_cores(jobs, progress, workers)
    return [_run(job, partial(progress, number)) for number, job in enumerate(jobs)]


def _run(job: Job, progress: Progress = no_progress) -> Outcome:
    start = time.perf_counter()
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(1)
    try:
        with threadpool_limits(1):
            outcome = Outcome(job(progress), time.perf_counter() - start)
    except InputError as error:
        outcome = Outcome(failure=str(error))
    except MemoryError:
        outcome = Outcome(failure="it ran out of memory.")
    progress(1.0)
    return outcome


def _leave_mark(path: Path, share: float) -> None:
    """Workers report progress as the length of a file, which needs no lock and outlives a killed worker."""
    path.touch()
    os.truncate(path, round(1000 * min(max(share, 0), 1)))


def _run_on_cores(jobs: Sequence[Job], progress: JobProgress, workers: int) -> list[Outcome]:
    from joblib.externals.loky import ProcessPoolExecutor

    outcomes: dict[int, Outcome] = {}
    waiting, retried = list(range(len(jobs))), set()
    # A pool breaks as a whole when one process dies, so each worker is a pool of its own.
    idle = [ProcessPoolExecutor(1) for _ in range(workers)]
    running: dict[Any, tuple[int, Any]] = {}
    with TemporaryDirectory(prefix="plantwatch-") as folder, warnings.catch_warnings():
        # loky replaces a worker whose memory has grown, as importing torch makes it do. No job is lost by that.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        marks = [Path(folder, str(number)) for number in waiting]
        try:
            while waiting or running:
                while waiting and idle:
                    number, pool = waiting.pop(0), idle.pop()
                    running[pool.submit(_run, jobs[number], partial(_leave_mark, marks[number]))] = number, pool
                finished, _ = wait(running, _POLL_SECONDS, FIRST_COMPLETED)
                for number, _ in running.values():
                    if marks[number].exists():
                        progress(number, marks[number].stat().st_size / 1000)
                for future in finished:
                    number, pool = running.pop(future)
                    lost = isinstance(future.exception(), BrokenExecutor)
                    idle.append(ProcessPoolExecutor(1) if lost else pool)
                    if not lost:
                        outcomes[number] = future.result()
                    elif number in retried:
                        outcomes[number] = Outcome(failure="its worker died twice, most likely for lack of memory.")
                    else:
                        retried.add(number)
                        waiting.append(number)
        finally:
            for pool in (*idle, *(pool for _, pool in running.values())):
                pool.shutdown(kill_workers=True)
    return [outcomes[number] for number in range(len(jobs))]


def _take_apart(job: Job) -> tuple[bytes, dict[int, Any]]:
    """`job` without its large arrays, and those by their id: jobs share the history, which should travel only once."""
    arrays = {}

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if not isinstance(value, np.ndarray) or value.nbytes < _SHARED_BYTES:
                return None
            arrays[id(value)] = value
            return id(value)

    Pickler(buffer := io.BytesIO()).dump(job)
    return buffer.getvalue(), arrays


def _run_parts(content: bytes, arrays: dict[int, Any]) -> Outcome:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: int) -> Any:
            return arrays[key]

    return _run(Unpickler(io.BytesIO(content)).load())


def _run_on_cluster(jobs: Sequence[Job], progress: JobProgress, scheduler: str) -> list[Outcome]:
    try:
        import distributed
    except ImportError as error:
        raise InputError('--scheduler needs Dask. Install it with pip install ".[host,dask]".') from error
    try:
        client = distributed.Client(scheduler, timeout="10s", set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}. Start one, or leave out --scheduler.") from error
    with client, warnings.catch_warnings():
        # Dask suggests scatter for large arrays, but scattered data dies with its worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        try:
            client.wait_for_workers(1, timeout=30)
        except TimeoutError as error:
            raise InputError(f"the scheduler at {scheduler} has no workers. Run dask worker {scheduler}.") from error
        # The scheduler gives a lost worker's job to another one, and gives up on a job that kills several.
        futures = {}
        sent: dict[int, Any] = {}
        for number, job in enumerate(jobs):
            content, arrays = _take_apart(job)
            for key in arrays.keys() - sent.keys():
                sent[key] = client.submit(np.asarray, arrays[key], pure=False)
            futures[client.submit(_run_parts, content, {key: sent[key] for key in arrays}, pure=False)] = number
        outcomes: dict[int, Outcome] = {}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcomes[futures[future]] = future.result()
            except distributed.KilledWorker:
                outcomes[futures[future]] = Outcome(failure="every worker that took it died.")
            progress(futures[future], 1.0)
    return [outcomes[number] for number in range(len(jobs))]
