"""Limits BLAS, NumPy's linear algebra, to one thread, since the last bits of its results vary with the thread count."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from functools import cache
from typing import Any

_SMALL, LARGE = 16, 1000  # matrix sizes: below, BLAS starts no threads; above, one operation can take seconds


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController  # finds the loaded BLAS libraries and sets their threads

    return ThreadpoolController().select(user_api="blas")


def _set_limit() -> ExitStack | None:
    """Set every BLAS library to one thread. Closing the result undoes that; it is None if all were on one already."""
    threaded = [library.filepath for library in _controller().lib_controllers if library.num_threads != 1]
    if not threaded:
        return None
    limit = ExitStack()  # a library may ignore other threads' limits until the context of this one has been left
    limit.enter_context(_controller().select(filepath=threaded).limit(limits=1))
    return limit


class _OneThread(AbstractContextManager[None]):
    """A context that limits BLAS to one thread, and that several threads may enter and leave in any order.

    Some libraries keep a limit for each thread. Others keep one for the process, which perhaps only its setter can
    lift. So each thread lifts its own; if others are still inside, the `keeper` thread sets one until the last leaves.
    """

    def __init__(self) -> None:
        self.lock, self.keeper = threading.Lock(), ThreadPoolExecutor(1, "esndist-blas")
        self.limits: dict[int, list[Any]] = {}  # by id of each thread inside: its limit, then None for each re-entry
        self.keeper_limits: list[ExitStack] = []  # the limits that the keeper has set and must lift

    def passed_on(self) -> AbstractContextManager[None]:
        """A context that extends this thread's BLAS limit, if it has one, to the threads that work for it."""
        return self if threading.get_ident() in self.limits else _unchanged

    def __enter__(self) -> None:
        with self.lock:
            stack = self.limits.get(threading.get_ident(), [])
            self.limits[threading.get_ident()] = [*stack, None if stack else _set_limit()]

    def __exit__(self, *_: object) -> None:
        with self.lock:
            stack = self.limits[threading.get_ident()]
            limit = stack.pop()
            if not stack:
                del self.limits[threading.get_ident()]
            if limit:
                limit.close()
            with suppress(RuntimeError):  # the interpreter is shutting down, and the keeper with it
                if limit and self.limits and (renewed := self.keeper.submit(_set_limit).result()):
                    self.keeper_limits.append(renewed)
                while self.keeper_limits and not self.limits:
                    self.keeper.submit(self.keeper_limits.pop().close).result()


one_thread, _unchanged = _OneThread(), nullcontext()
if hasattr(os, "register_at_fork"):  # the lock may be held by a thread that the child does not have
    os.register_at_fork(after_in_child=lambda: _OneThread.__init__(one_thread))


def reproducible(p: int) -> AbstractContextManager[None]:
    """A context in which work on p x p matrices gives the same bits on any number of cores, unless p > `LARGE`."""
    return one_thread if _SMALL <= p <= LARGE else _unchanged
