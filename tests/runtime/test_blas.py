"""The limit on BLAS threads, with mock libraries of each scope, whichever this machine has."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import ThreadpoolController

from esndist import TESN, CensoredESN
from esndist.runtime import blas
from esndist.runtime.threads import for_each


class Library:
    """A mock BLAS whose limit belongs to a "thread", to the "process", or is process-wide but "owned" by its setter."""

    def __init__(self, scope):
        self.filepath, self.owner = scope, None
        self.state = threading.local() if scope == "thread" else SimpleNamespace()

    @property
    def num_threads(self):
        return getattr(self.state, "count", 4)

    def set(self, count):
        self.owner = self.owner or threading.current_thread()
        if self.filepath != "owned" or self.owner is threading.current_thread():
            self.state.count = count

    def release(self):
        self.owner = None if self.owner is threading.current_thread() else self.owner


class Controller:
    def __init__(self, libraries):
        self.lib_controllers = libraries

    def select(self, filepath):
        return Controller([library for library in self.lib_controllers if library.filepath in filepath])

    @contextmanager
    def limit(self, limits):
        before = self.counts()
        for library in self.lib_controllers:
            library.set(limits)
        yield
        for library, count in zip(self.lib_controllers, before, strict=True):
            library.set(count)
            library.release()

    def counts(self):
        return [library.num_threads for library in self.lib_controllers]


@pytest.mark.parametrize("scopes", [["thread"], ["process"], ["owned"], ["thread", "process"], ["thread", "owned"]])
@settings(max_examples=max(100, settings.default.max_examples))
@given(st.permutations([0, 0, 1, 1, 2, 2, 2, 2]))
def test_one_thread_inside_and_all_of_them_afterwards(scopes, turns):
    """Each turn of a thread takes it in, or out if it is in."""
    controller, limit, inside = Controller([Library(scope) for scope in scopes]), blas._OneThread(), set()
    with ExitStack() as stack:
        stack.enter_context(pytest.MonkeyPatch.context()).setattr(blas, "_controller", lambda: controller)
        stack.enter_context(limit.keeper)
        threads = [stack.enter_context(ThreadPoolExecutor(1)) for _ in range(3)]
        for turn in turns:
            threads[turn].submit(limit.__exit__ if turn in inside else limit.__enter__).result()
            inside ^= {turn}
            for thread in inside or range(3):
                assert set(threads[thread].submit(controller.counts).result()) == {1 if inside else 4}


def test_a_limit_reaches_the_threads_that_work_for_its_own(monkeypatch):
    controller, together, seen = Controller([Library("thread")]), threading.Barrier(2, timeout=60), []
    monkeypatch.setattr(blas, "_controller", lambda: controller)
    monkeypatch.setenv("ESNDIST_NUM_THREADS", "2")

    def task(_):
        together.wait()
        seen.extend(controller.counts())

    with blas.one_thread:
        for_each(task, range(2))
    for_each(task, range(2))
    assert seen == [1, 1, 4, 4]


def test_where_no_blas_is_found_as_with_apples_accelerate(monkeypatch):
    y = np.random.default_rng(0).normal(size=(50, 2))

    def results():
        return [*TESN(0, np.eye(20) + 0.4, 1, a=0).var(), *CensoredESN(y, left=-0.5, lam=0).fit().bse]

    expected = results()
    monkeypatch.setattr(blas, "_controller", lambda: ThreadpoolController().select(user_api="none of them"))
    assert blas._controller().lib_controllers == []
    assert results() == pytest.approx(expected, rel=1e-9)
    assert not blas.one_thread.limits and not blas.one_thread.keeper_limits
