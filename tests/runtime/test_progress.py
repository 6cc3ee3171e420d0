"""Long work shows its progress on a terminal and in a notebook, and nothing in a pipe."""

import io
import sys
import time

import pytest
from model_cases import panel

from esndist import CensoredESN
from esndist.runtime import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


Notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


@pytest.mark.parametrize(
    ("stream", "delay", "shows"),
    [(Terminal, 0, True), (Notebook, 0, True), (io.StringIO, 0, False), (Terminal, 1e6, False)],
)
def test_fits_and_bootstraps(stream, delay, shows, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", delay + 1e-9)
    monkeypatch.setattr(progress, "_INTERVAL", 0.002)
    monkeypatch.setattr(sys, "stderr", written := stream())
    CensoredESN.from_intervals(*panel(n=300, p=8), lam=0).fit().bootstrap(3, random_state=0)
    text = written.getvalue()
    assert ("fitting" in text and "E-steps" in text and "bootstrap" in text and "/3" in text) if shows else text == ""


def test_the_clock_runs_while_nothing_ticks_and_the_line_is_cleared(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0.01)
    monkeypatch.setattr(sys, "stderr", written := Terminal())
    with pytest.raises(KeyboardInterrupt), progress.progress("compiling", "steps"):
        while "compiling" not in written.getvalue():
            time.sleep(0.05)
        raise KeyboardInterrupt
    assert written.getvalue().endswith(" \r")
