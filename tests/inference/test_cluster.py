"""A real Dask cluster of two worker processes, on this machine alone."""

import os
import signal
import threading
import time
from pathlib import Path

import pytest
from distributed import Client, LocalCluster
from small_fits import assert_same_draws, level, regions

import epijax as ej
from epijax.cli._main import main

TESTS = Path(__file__).resolve().parents[1]
OPTIONS = {"sampler": "dram", "ess": 400}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            local_directory=tmp_path_factory.mktemp("dask"),
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_the_command_takes_a_scheduler_and_a_model_from_a_file(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text((TESTS / "small_fits.py").read_text())
    Path("data.csv").write_text("time,y,place\n0,1,a\n1,2,a\n2,1,a\n3,0,a\n")
    command = "batch model.py:level data.csv --split place --sampler dram --out out --scheduler"
    assert main([*command.split(), client.scheduler.address]) == 0
    assert ej.load("out/a.nc").attrs["converged"]


def test_a_worker_killed_in_the_middle_loses_nothing(client, tmp_path):
    data, ids, killed = regions(10), client.run(os.getpid), []

    def kill():
        while len(list(tmp_path.glob("*.nc"))) < 1:
            time.sleep(0.01)
        busy = [worker for worker, tasks in client.processing().items() if tasks]
        killed.append(len(list(tmp_path.glob("*.nc"))))
        os.kill(ids[busy[0]], signal.SIGKILL)

    killer = threading.Thread(target=kill, daemon=True)
    killer.start()
    fits = ej.fit_many(level, data, out=tmp_path, executor=client, **OPTIONS)
    killer.join()
    assert killed[0] < len(data) and list(fits) == list(data)
    assert set(client.run(os.getpid).values()) != set(ids.values())
    for name, result in ej.fit_many(level, data, **OPTIONS).items():
        assert_same_draws(fits[name], result)
    # Other processes describe the model and the data alike, so nothing is done again.
    assert ej.fit_many(level, data, out=tmp_path, **OPTIONS)._unchanged == len(data)
