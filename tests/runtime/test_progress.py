"""Under pytest stderr is no terminal, just as in a batch job."""

import re
import threading
import time

import jax
import numpyro
import numpyro.distributions as dist
import pytest

import epijax as ej
from epijax.methods import _pipeline
from epijax.runtime import _heartbeat, _progress
from epijax.runtime._progress import logged, progress_bar

INTERVAL = 0.1


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(_heartbeat, "INTERVAL", INTERVAL)
    monkeypatch.setattr(_progress, "_heartbeat", _heartbeat.Heartbeat())
    yield
    for thread in threading.enumerate():
        if thread.name == "epijax-progress":
            thread.join(5)
            assert not thread.is_alive()


def phases(capsys):
    return re.findall(r"^After \d+:\d\d, (.*)\.$", capsys.readouterr().err, re.M)


def test_a_bar_reports_during_one_compiled_call_and_stops_when_closed(capsys):
    def spin(count):
        return jax.lax.fori_loop(0, count, lambda _, x: jax.numpy.cos(x), 0.0)

    spin = jax.jit(spin)
    spin(1)
    with progress_bar(True, "warmup") as bar:
        bar.total = 4000
        bar.set_description("sampling", refresh=False)
        bar.update(1000)
        spin(60_000_000).block_until_ready()
    said = phases(capsys)
    assert len(said) >= 2 and set(said) == {"sampling: 1,000 of 4,000 (25%)"}
    time.sleep(3 * INTERVAL)
    assert not phases(capsys)


def test_short_bars_in_succession_report_at_the_same_pace(capsys):
    began = time.monotonic()
    while time.monotonic() - began < 8 * INTERVAL:
        with progress_bar(True, "search") as bar:
            bar.update()
        time.sleep(INTERVAL / 10)
    assert 2 <= len(phases(capsys)) <= (time.monotonic() - began) / INTERVAL


def test_short_tasks_and_quiet_ones_say_nothing(capsys, monkeypatch):
    monkeypatch.setattr(_heartbeat, "INTERVAL", 0.5)
    for _ in range(20):
        with logged(True, "fit"), progress_bar(True, "search"):
            time.sleep(0.04)
    with logged(False, "fit"), progress_bar(False, "search"):
        time.sleep(0.7)
    assert capsys.readouterr().err == ""


def test_an_error_ends_a_bar_that_a_generator_holds_open(capsys):
    def stage():
        with progress_bar(True, "sampling"):
            yield

    with pytest.raises(ZeroDivisionError), logged(True, "fit"):
        next(held := stage())
        raise ZeroDivisionError
    phases(capsys)
    time.sleep(3 * INTERVAL)
    assert not phases(capsys)
    held.close()


def test_a_fit_reports_while_no_bar_is_open(capsys, monkeypatch):
    def model():
        time.sleep(2 * INTERVAL)
        numpyro.sample("x", dist.Normal())

    screen = _pipeline.screen  # which is over at once where another test has compiled it
    monkeypatch.setattr(_pipeline, "screen", lambda *x: time.sleep(2 * INTERVAL) or screen(*x))
    attrs = ej.fit(model).attrs
    assert {"tracing the model", "compiling, searching or checking"} <= {*phases(capsys)}
    verdict = [attrs[name] for name in ("converged", "problems", "cautions", "interrupted")]
    assert verdict == [1, "", "", 0]
