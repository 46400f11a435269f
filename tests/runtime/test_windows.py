"""Windows, as far as any system can stand in for it.

There Ctrl-C wakes no wait without a timeout, and nor does `interrupt_main` anywhere. And
`os.access` passes any folder, so that only a write is refused.
"""

import _thread
import os
import signal
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor

import pytest
from small_fits import DATA, level

import epijax as ej
from epijax.cli._main import main
from epijax.inference.batch import _job
from epijax.likelihoods.particle.search._executor import Job, SearchExecutor
from epijax.program._density import Density
from epijax.runtime import _compile
from epijax.runtime._checkpoint_file import CheckpointFile
from epijax.runtime._cores import across_cores
from epijax.runtime._waiting import result_of, thread_pool


def compiling(job, patch):
    patch.setattr(_compile, "_compile", job)
    _compile.Program(abs, 1.0).ready()


def leaving_a_pool(job, patch):
    with thread_pool(1) as pool:
        future = pool.submit(job)
        while not future.running():
            time.sleep(0.001)


def chains(job, patch):
    across_cores(job, [0], cores=2)


def batch(job, patch):
    patch.setattr(_job.Job, "run", job)
    ej.fit_many(level, {"a": DATA}, progress=False)


def batch_on_the_users_threads(job, patch):
    patch.setattr(_job.Job, "run", job)
    ej.fit_many(level, {"a": DATA}, executor=ThreadPoolExecutor(1), progress=False)


def search(job, patch):
    SearchExecutor(lambda: None, None, None, False).run([Job(job, (), 1)], "")


@pytest.mark.parametrize(
    "wait", [compiling, leaving_a_pool, chains, batch, batch_on_the_users_threads, search]
)
def test_ctrl_c_ends_the_wait_for_a_job_that_does_not_end(wait, monkeypatch):
    released, ended = threading.Event(), threading.Event()

    def job(*_):
        # A second Ctrl-C ends the wait for the jobs that were running at the first.
        for _ in range(20):
            if released.wait(0.25):
                break
            _thread.interrupt_main()
        ended.set()
        return []

    def interrupt(*_):
        if not (released.is_set() or ended.is_set()):  # a late one would end all the tests
            raise KeyboardInterrupt

    usual = signal.signal(signal.SIGINT, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            wait(job, monkeypatch)
        assert not ended.is_set()
    finally:
        released.set()
        ended.wait(5)
        signal.signal(signal.SIGINT, usual)


def test_a_jobs_own_timeout_is_its_error():
    (future := Future()).set_exception(TimeoutError("its own"))
    with pytest.raises(TimeoutError, match="its own"):
        result_of(future)


@pytest.fixture
def locked(tmp_path, monkeypatch):
    """A folder in which no file can be made, and no fit may begin."""
    (folder := tmp_path / "locked").mkdir()
    usual = os.open

    def refusing(path, *more, **options):
        if str(path).startswith(str(folder)):
            raise PermissionError(13, "Permission denied")
        return usual(path, *more, **options)

    monkeypatch.setattr(os, "open", refusing)
    monkeypatch.setattr(Density, "ready", lambda *_: pytest.fail("A fit has begun."))
    return folder


@pytest.mark.parametrize(
    "call",
    [
        lambda folder: ej.fit(level, DATA, checkpoint=folder / "fit.npz"),
        lambda folder: ej.fit_many(level, {"a": DATA}, out=folder),
        lambda folder: ej.fit_many(level, {"a": DATA}, checkpoint=folder / "new"),
        lambda folder: ej.backtest(level, DATA, origins=1, horizon=1, out=folder),
        lambda folder: ej.check_calibration(level, DATA, runs=20, out=folder),
        lambda folder: CheckpointFile(folder / "search.npz", "search", 1),
    ],
)
def test_a_folder_that_cannot_be_written_is_refused_before_the_fit(call, locked):
    with pytest.raises(ej.EpijaxError, match="locked.* cannot be written: Permission denied"):
        call(locked)


@pytest.mark.parametrize("inside", ["", "new/results"])
@pytest.mark.parametrize("command", [["fit"], ["forecast", "--horizon", "7"], ["compare"]])
def test_the_command_line_refuses_it_too_and_leaves_nothing(command, inside, locked, capsys):
    assert main([*command, "sir", "boarding_school", "--out", str(locked / inside)]) == 1
    assert "not a folder that can be written: Permission denied" in capsys.readouterr().err
    assert not os.listdir(locked)
