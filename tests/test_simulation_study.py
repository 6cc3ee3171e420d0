"""The example study prints the same table on one core and on a Dask cluster."""

import runpy
import sys
from pathlib import Path

import pytest

SCRIPT = str(Path(__file__).parents[1] / "examples" / "simulation_study.py")


def test_a_dask_cluster_gives_the_same_table(capsys, monkeypatch):
    distributed = pytest.importorskip("dask.distributed", reason="needs the dask extra")

    def table(*arguments):
        monkeypatch.setattr(sys, "argv", [SCRIPT, "--nrep", "3", *arguments])
        runpy.run_path(SCRIPT, run_name="__main__")
        return capsys.readouterr().out

    serial = table()
    assert [line.split()[1::6] for line in serial.splitlines()[1:]] == [
        [name, "0"] for name in ("half_the_limit", "tobit", "skew_normal") * 3
    ]
    local = {"host": "127.0.0.1", "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}  # its health page listens even so
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, scheduler_kwargs=scheduler, **local) as cluster:
        assert table("--scheduler", cluster.scheduler_address) == serial
        assert any(prefix.state_counts["memory"] for prefix in cluster.scheduler.task_prefixes.values())
