"""Work spread over a thread pool, in pieces that do not depend on the number of threads."""

import math
import multiprocessing
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from functools import cache
from pathlib import Path
from typing import TypeVar

from .blas import one_thread

Piece = TypeVar("Piece")
Result = TypeVar("Result")

_CGROUP = Path("/sys/fs/cgroup")
_local = threading.local()  # in a thread that is running a task, `stop` is the event that cancels its call


def thread_count() -> int:
    """The number of threads: ``ESNDIST_NUM_THREADS`` if set, else one in a worker process, else the usable cores."""
    setting = os.environ.get("ESNDIST_NUM_THREADS", "").strip()
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"ESNDIST_NUM_THREADS must be a positive integer, got {setting!r}")
        return int(setting)
    if multiprocessing.parent_process() is not None:  # its siblings already use the other cores
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()  # it may list nested levels
    if outermost.isdecimal() and int(outermost) > 0:
        cores = min(cores, int(outermost))
    return min(cores, _quota() or cores)


@cache
def _quota() -> int | None:
    """The cores that a container's CPU quota allows. joblib knows it too, but adds a sixth to a first call's time."""
    for names in ["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]:  # cgroup v2, and v1
        with suppress(OSError, ValueError):  # there is no such file, or the quota is "max"
            quota, period = (int(word) for name in names for word in (_CGROUP / name).read_text().split())
            if quota > 0 and period > 0:
                return math.ceil(quota / period)
    return None


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="esndist")


if hasattr(os, "register_at_fork"):  # a child inherits the pool but none of its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def abandoned() -> bool:
    """Whether the call that this thread works for has failed or been interrupted. Long loops check it and stop."""
    stop = getattr(_local, "stop", None)
    return stop is not None and stop.is_set()


def for_each(task: Callable[[Piece], None], pieces: Sequence[Piece]) -> None:
    """Run `task` on every piece, in parallel. The caller works too, so Ctrl-C is seen between compiled calls."""
    if len(pieces) == 1:
        return task(pieces[0])
    threads = 1 if getattr(_local, "stop", None) else thread_count()  # a task starts no parallel work of its own
    if threads == 1:
        for piece in pieces:
            if not abandoned():
                task(piece)
        return
    indices, stop, blas_limit = iter(range(len(pieces))), threading.Event(), one_thread.passed_on()

    def work() -> None:
        _local.stop = stop
        try:
            with blas_limit:
                for index in indices:  # one iterator for all threads, so each piece is taken once
                    if not stop.is_set():
                        task(pieces[index])
        except BaseException:
            stop.set()
            raise
        finally:
            _local.stop = None

    try:
        futures = [_pool(threads - 1).submit(copy_context().run, work) for _ in range(min(threads, len(pieces)) - 1)]
    except RuntimeError:  # the interpreter is shutting down, and starts no thread
        futures = []
    try:
        work()
        for future in futures:
            if not future.cancel():  # a worker that never started has nothing left to do
                future.result()
    finally:
        stop.set()


def each(task: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """Run `task` on every piece in the thread pool, and return the results in the order of the pieces."""
    results: dict[int, Result] = {}
    for_each(lambda index: results.__setitem__(index, task(pieces[index])), range(len(pieces)))
    return [results[index] for index in range(len(pieces))]


def interruptibly(task: Callable[[], Result]) -> Result:
    """Run long LAPACK calls in a thread of their own, since the thread that makes them cannot see Ctrl-C."""
    future: Future[Result] = Future()
    stop = threading.Event()

    def work() -> None:
        _local.stop = stop
        try:
            future.set_result(task())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=copy_context().run, args=[work], daemon=True).start()
    try:
        return future.result()
    finally:
        stop.set()


def slices(count: int, size: int) -> list[slice]:
    """``range(count)`` in consecutive pieces of at most ``size``."""
    if 0 < count <= (size := max(size, 1)):
        return [slice(0, count)]
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
