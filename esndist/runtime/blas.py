"""BLAS on one thread, because the last bits of its results depend on how many it uses."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from functools import cache
from typing import Any

_SMALLEST, LARGE = 16, 1000  # dimensions: below, BLAS starts no threads; above, one operation can take seconds


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _limited() -> ExitStack | None:
    """A thread limit on each library that has none, or None. Only leaving its context lets another thread set one."""
    free = [library.filepath for library in _controller().lib_controllers if library.num_threads != 1]
    if not free:
        return None
    limit = ExitStack()
    limit.enter_context(_controller().select(filepath=free).limit(limits=1))
    return limit


class _OneThread(AbstractContextManager[None]):
    """A context that limits BLAS to one thread, and that several threads may enter and leave in any order.

    A limit may belong to a thread or to the process, and then only the thread that set it may be able to lift it. So
    each thread lifts its own. If others are still at work, a keeper thread sets one for them until the last leaves.
    """

    def __init__(self) -> None:
        self.lock, self.keeper = threading.Lock(), ThreadPoolExecutor(1, "esndist-blas")
        self.limits: dict[int, list[Any]] = {}  # for each thread inside, a limit for each level of nesting
        self.kept: list[ExitStack] = []

    def passed_on(self) -> AbstractContextManager[None]:
        """A context that extends this thread's BLAS limit, if it has one, to the threads that work for it."""
        return self if threading.get_ident() in self.limits else _unchanged

    def __enter__(self) -> None:
        with self.lock:
            own = self.limits.get(threading.get_ident(), [])
            self.limits[threading.get_ident()] = [*own, None if own else _limited()]

    def __exit__(self, *_: object) -> None:
        with self.lock:
            own = self.limits[threading.get_ident()]
            limit = own.pop()
            if not own:
                del self.limits[threading.get_ident()]
            if limit:
                limit.close()
            with suppress(RuntimeError):  # the interpreter is shutting down, and the keeper with it
                if limit and self.limits and (kept := self.keeper.submit(_limited).result()):
                    self.kept.append(kept)
                while self.kept and not self.limits:
                    self.keeper.submit(self.kept.pop().close).result()


one_thread, _unchanged = _OneThread(), nullcontext()
if hasattr(os, "register_at_fork"):  # the lock may be held by a thread that the child does not have
    os.register_at_fork(after_in_child=lambda: _OneThread.__init__(one_thread))


def reproducible(p: int) -> AbstractContextManager[None]:
    """A context in which work on p x p matrices gives the same bits. The very largest keep their threads."""
    return one_thread if _SMALLEST <= p <= LARGE else _unchanged
