"""Threads, forks, spawned workers and Ctrl-C."""

import os
import signal
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from esndist import ESN, FESN, TESN
from esndist.runtime import threads
from esndist.runtime.threads import thread_count

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork, signals or permissions")


def start(*arguments, cwd=None, **environment):
    environment = {name: value for name, value in (os.environ | environment).items() if value is not None}
    command = [sys.executable, *arguments]
    return subprocess.Popen(command, env=environment, cwd=cwd, stdout=subprocess.PIPE, text=True)


def output(process):
    try:
        text = process.communicate(timeout=240)[0]
    finally:
        process.kill()
    assert process.returncode == 0
    return text.split()


def everything():
    x = np.linspace(-3, 3, 5000)
    boxes = [TESN(0, np.eye(p) + 0.4, 1.5, a=-0.5) for p in (4, 8)]
    parts = [TESN(x, 1, 2, a=0).var(), ESN(0, 1, 3).cdf(x), FESN(0.5, np.eye(6) + 0.4, 1).cov()]
    parts += [value for X in boxes for value in (X.cov(), X.log_mass(), X.moment([1] * X.dim), X.rvs(9, 0))]
    return np.concatenate([np.ravel(part) for part in parts])


def test_the_same_bits_at_any_thread_count_and_from_many_threads(monkeypatch):
    monkeypatch.setenv("ESNDIST_NUM_THREADS", "1")
    expected = everything()
    for count in "2", "5":
        monkeypatch.setenv("ESNDIST_NUM_THREADS", count)
        with ThreadPoolExecutor(4) as pool:
            for result in [pool.submit(everything) for _ in range(4)]:
                assert_array_equal(result.result(), expected)


def test_the_same_bits_however_many_threads_blas_has():
    results = []
    for count in 1, 2:
        with threadpool_limits(count, user_api="blas"):
            before = threadpool_info()
            results.append([ESN(0.1, np.eye(p) + 1, np.arange(p) / p).cov().tobytes() for p in (50, 130)])
            assert threadpool_info() == before
    assert results[0] == results[1]


@pytest.mark.parametrize(
    ("setting", "files", "expected"),
    [
        ("", {}, 8),
        ("", {"cpu.max": "max 100000"}, 8),
        ("", {"cpu.max": "250000 100000"}, 3),
        ("", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
        ("", {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ("2", {"cpu.max": "300000 100000"}, 2),
        ("4,2", {"cpu.max": "1600000 100000"}, 4),
        ("x", {"cpu.max": "1600000 100000"}, 8),
    ],
)
def test_the_default_respects_a_cpu_quota_and_omp_num_threads(monkeypatch, request, tmp_path, setting, files, expected):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.delenv("ESNDIST_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(threads, "_CGROUP", tmp_path)
    threads._quota.cache_clear()
    request.addfinalizer(threads._quota.cache_clear)
    assert thread_count() == expected
    monkeypatch.setenv("ESNDIST_NUM_THREADS", "5")
    assert thread_count() == 5


def test_a_bad_thread_setting_is_named(monkeypatch):
    monkeypatch.setenv("ESNDIST_NUM_THREADS", "all")
    with pytest.raises(ValueError, match="ESNDIST_NUM_THREADS must be a positive integer"):
        thread_count()


@pytest.mark.parametrize(("method", "setting"), [pytest.param("fork", "3", marks=posix_only), ("spawn", None)])
def test_workers_agree_with_their_parent_and_do_not_oversubscribe(tmp_path, method, setting):
    script = """
        import multiprocessing, sys, numpy as np
        from esndist import TESN
        from esndist.runtime.threads import thread_count

        def work(X):
            return X.var(), thread_count()

        if __name__ == "__main__":
            X = TESN(np.linspace(-3, 3, 5000), 1, 2, a=0)
            expected = X.var()  # starts the parent's threads before the fork
            with multiprocessing.get_context(sys.argv[1]).Pool(1) as pool:
                variances, threads = pool.apply(work, [X])
            print(np.array_equal(variances, expected), threads)
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    assert output(start(tmp_path / "script.py", method, ESNDIST_NUM_THREADS=setting)) == [
        "True",
        setting or "1",
    ]


@posix_only
@pytest.mark.parametrize("p", [5, 12])
def test_ctrl_c_ends_long_work_and_leaves_the_library_usable(p):
    script = f"""
        import numpy as np, signal
        from esndist import TESN
        signal.signal(signal.SIGINT, signal.default_int_handler)
        work = lambda n: TESN(np.zeros((n, {p})), np.eye({p}) + 0.4, 1, a=0).cov()
        before = work(1)
        try:
            print("ready", flush=True)
            work(200_000)  # a quarter of an hour or more
        except KeyboardInterrupt:
            print(np.array_equal(work(1), before))
    """
    process = start("-c", textwrap.dedent(script))
    assert process.stdout.readline() == "ready\n"
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)
    assert output(process) == ["True"]


@posix_only
def test_ctrl_c_ends_a_long_fit():
    script = """
        import numpy as np, signal
        from esndist import CensoredESN
        signal.signal(signal.SIGINT, signal.default_int_handler)
        y = np.random.default_rng(0).gamma(5, size=(100_000, 30))
        work = lambda n, p, lam: CensoredESN(y[:n, :p], left=5, lam=lam).fit().params
        before = work(100, 4, 0)
        try:
            print("ready", flush=True)
            work(100_000, 30, "free")  # hours
        except KeyboardInterrupt:
            print(np.array_equal(work(100, 4, 0), before))
    """
    process = start("-c", textwrap.dedent(script))
    assert process.stdout.readline() == "ready\n"
    time.sleep(3)
    process.send_signal(signal.SIGINT)
    assert output(process) == ["True"]


def test_overlapping_threads_keep_blas_at_one_thread_and_then_restore_it():
    script = """
        import numpy, scipy.linalg
        from concurrent.futures import ThreadPoolExecutor
        from threadpoolctl import threadpool_info
        from esndist.runtime.blas import one_thread
        counts = lambda: print(max((library["num_threads"] for library in threadpool_info()), default=1))
        other = ThreadPoolExecutor(1)
        counts()
        with one_thread:
            other.submit(one_thread.__enter__).result()
        other.submit(counts).result()
        other.submit(one_thread.__exit__).result()
        counts()
    """
    before, during, after = output(start("-c", textwrap.dedent(script)))
    assert (during, after) == ("1", before)


def test_overlapping_calls_leave_blas_as_it_was():
    script = """
        import numpy as np, scipy.linalg, threading
        from concurrent.futures import ThreadPoolExecutor
        from threadpoolctl import threadpool_info
        from esndist import TESN
        count = lambda: min((library["num_threads"] for library in threadpool_info()), default=1)
        def work(rows):
            together.wait()
            TESN(np.zeros((rows, 20)), np.eye(20) + 0.4, 1, a=0).cov()
            together.wait()
            return count()
        together, before = threading.Barrier(2), count()
        with ThreadPoolExecutor(2) as pool:
            print(before, *pool.map(work, [1, 6]), count())
    """
    assert len(set(output(start("-c", textwrap.dedent(script), OMP_NUM_THREADS=None)))) == 1
