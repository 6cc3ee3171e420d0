"""BLAS on one thread, because the last bits of its results depend on how many it uses."""

import os
import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

_SMALLEST, LARGE = 16, 1000  # dimensions: below, BLAS starts no threads; above, one operation can take seconds


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _OneThread(AbstractContextManager[None]):
    """The setting belongs to the process, so the last thread to leave restores it."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limit = _controller().limit(limits=1, user_api="blas")
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()


one_thread, _unchanged = _OneThread(), nullcontext()
if hasattr(os, "register_at_fork"):  # the lock may be held by a thread that the child does not have
    os.register_at_fork(after_in_child=lambda: _OneThread.__init__(one_thread))


def reproducible(p: int) -> AbstractContextManager[None]:
    """A context for work on matrices of this size. The very largest keep their threads."""
    return one_thread if _SMALLEST <= p <= LARGE else _unchanged
