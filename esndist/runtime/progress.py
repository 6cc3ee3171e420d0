"""Progress of long work, shown on a terminal or in a notebook, and never in a pipe or a file."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

DELAY = 2.0  # seconds before anything shows
_INTERVAL = 0.25  # seconds between updates of the bar
_count: ContextVar[list[int] | None] = ContextVar("count", default=None)  # [ticks] of the current bar


def _is_interactive(stream: Any) -> bool:
    try:
        return type(stream).__module__.startswith(("ipykernel", "google.colab", "marimo")) or bool(stream.isatty())
    except (AttributeError, ValueError):  # there is no stream, or it is closed
        return False


def notify(text: str) -> bool:
    """Write a line to stderr if that is a terminal or a notebook. Returns whether it was written."""
    if interactive := _is_interactive(stream := sys.stderr):
        print(text, file=stream, flush=True)
    return interactive


def tick() -> None:
    """Advance the current progress bar by one, if there is one."""
    if count := _count.get():
        count[0] += 1


@contextlib.contextmanager
def uncounted() -> Iterator[None]:
    """A context in which `tick` does nothing: the steps of one bootstrap refit must not count as refits."""
    token = _count.set(None)
    try:
        yield
    finally:
        _count.reset(token)


@contextlib.contextmanager
def progress(title: str, unit: str, total: int | None = None) -> Iterator[None]:
    """Show a bar that counts calls of `tick`. A thread draws it, so that its clock runs during a long call too."""
    if not _is_interactive(stream := sys.stderr):
        yield
        return
    from tqdm import tqdm

    count, done = [0], threading.Event()

    def draw() -> None:
        timing = {"delay": DELAY, "miniters": 0, "mininterval": 0}  # redraw at every update, even with no new tick
        with tqdm(desc=title, total=total, unit=f" {unit}", file=stream, leave=False, **timing) as bar:
            while not done.wait(_INTERVAL):
                bar.update(count[0] - bar.n)

    drawer, token = threading.Thread(target=draw, daemon=True), _count.set(count)
    drawer.start()
    try:
        yield
    finally:
        _count.reset(token)
        done.set()
        drawer.join()
