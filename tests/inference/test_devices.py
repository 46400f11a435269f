"""What can be shown of accelerators without one."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from monte_carlo import assert_moments
from small_fits import DATA, assert_same_draws, exact_level, level, regions

import epijax as ej
from epijax.inference.batch import _executors, _job
from epijax.methods.kernels._dram import DRAM
from epijax.methods.kernels._independence import Independence
from epijax.runtime import _devices
from epijax.runtime._compile import Program

NUMBERS_A_CORE = _devices._NUMBERS_A_CORE
TESTS = Path(__file__).resolve().parents[1]
sir = ej.Compartments(
    ["S", "I"],
    {
        "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * x.I / 1000),
        "recovery": ej.Flow("I", None, lambda t, x, p: 0.1),
    },
).process({"S": 990, "I": 10}, lambda t, x, p: {"y": dist.Poisson(x.I)}, dt=1)
COUNTS = ej.Observations(range(4), {"y": [10, 13, 15, 21]})
HOST_CALLS = r"callback|lapack_|stablehlo\.(send|recv|infeed|outfeed)"
CHILD = """
import sys, jax, epijax as ej
from small_fits import level, regions
ej.fit_many(level, regions(4), ess=400, device=jax.devices("cpu"), out=sys.argv[1])

# As on a machine with a GPU, JAX's default device (0) is not the one that epijax calls the CPU.
ej.runtime._devices._of_kind = lambda kind: jax.local_devices()[1:]
infection = ej.Flow("S", "I", lambda t, x, p: x.I / x.N)
si = ej.Compartments(["S", "I"], {"in": infection, "out": ej.Flow("I", None, lambda t, x, p: 0.2)})
for found in (
    ej.solve_ode(lambda t, x, p: {"x": -x.x}, {"x": 1.0}, [0, 1], {})["x"],
    ej.reproduction_number(si, {"S": 99, "I": 1}, {}, infections="in"),
):
    assert found.device.id == 1
"""


@pytest.fixture
def as_accelerator(monkeypatch):
    """The CPU runs what a small accelerator would. Gives the programs that are compiled."""
    monkeypatch.setattr(_devices, "is_accelerator", lambda device: True)
    monkeypatch.setattr(_devices, "_whole_memory", lambda device: 2**25)
    monkeypatch.setattr(_devices, "_NUMBERS_A_CORE", 0)
    monkeypatch.setattr(_devices, "_halvings", _devices.Counter())
    programs, init = [], Program.__init__
    monkeypatch.setattr(
        Program, "__init__", lambda s, *a, **k: programs.append(s) or init(s, *a, **k)
    )
    return programs


def assert_lowers_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(HOST_CALLS, text)


@pytest.mark.parametrize("sampler", ["auto", "dram", "nuts"])
def test_chains_in_lanes_give_the_exact_posterior(sampler, as_accelerator):
    data = regions(3)
    fits = ej.fit_many(level, data, sampler=sampler, ess=400)
    for name, own in data.items():
        assert_moments(fits[name], {"mean": exact_level(own)})


@pytest.mark.filterwarnings("ignore::epijax.ConvergenceWarning")
@pytest.mark.parametrize(
    ("observe", "sampler"), [(ej.observe_ode, "nuts"), (ej.observe_filtered, "auto")]
)
def test_a_whole_batch_lowers_for_cuda(observe, sampler, as_accelerator):
    def model(data):
        observe(sir, {"beta": numpyro.sample("beta", dist.LogNormal(-1.0, 0.5))}, data)

    [result] = ej.fit_many(
        model, {1: COUNTS}, sampler=sampler, chains=2, warmup=20, draws=10
    ).values()
    assert ("fixed solver steps" in result.attrs["attempts"]) == (sampler == "nuts")
    samples = {"chunk", "iterations"} if sampler == "nuts" else {"side_by_side"}
    assert samples & {program.function.__name__ for program in as_accelerator}
    for program in as_accelerator:
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), program.shapes)
        lowered = jax.jit(program.function).trace(*shapes).lower(lowering_platforms=("cuda",))
        assert not re.search(HOST_CALLS, lowered.as_text())


@pytest.mark.parametrize(("numbers", "in_lanes"), [(5, False), (5000, True)])
def test_a_few_chains_go_to_an_accelerator_only_if_the_models_arrays_fill_it(
    numbers, in_lanes, as_accelerator, monkeypatch
):
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=y)

    monkeypatch.setattr(_devices, "_NUMBERS_A_CORE", NUMBERS_A_CORE)
    chosen, loop = set(), DRAM._loop
    monkeypatch.setattr(DRAM, "_loop", lambda *given: chosen.add(given[-1]) or loop(*given))
    y = np.linspace(0.0, 2.0, numbers)
    result = ej.fit(model, y, sampler="dram", ess=400, progress=False)
    assert_moments(result, {"mean": (y.sum() / (numbers + 1), (numbers + 1) ** -0.5)})
    assert chosen == {in_lanes}


def test_the_filter_and_the_simulators_lower_for_cuda():
    def all_three(beta, key):
        return (
            ej.particle_filter(sir, {"beta": beta}, COUNTS, seed=key).log_likelihood,
            ej.simulate(sir, {"beta": beta}, COUNTS.times, runs=4, seed=key).observed,
            ej.simulate_events(sir, {"beta": beta}, COUNTS.times, runs=4, seed=key).observed,
        )

    assert_lowers_for_cuda(all_three, 0.3, jax.random.key(0))


def test_two_devices_share_a_batch_and_neither_is_used_unasked(tmp_path):
    variables = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(TESTS), str(TESTS.parent)]),
        "JAX_NUM_CPU_DEVICES": "2",
    }
    subprocess.run([sys.executable, "-c", CHILD, tmp_path], env=variables, check=True, timeout=600)
    shared = {name: ej.load(tmp_path / f"{name}.nc") for name in regions(4)}
    assert {result.attrs["device"] for result in shared.values()} == {"cpu:0", "cpu:1"}
    for name, alone in ej.fit_many(level, regions(4), ess=400).items():
        assert_same_draws(shared[name], alone)


def test_an_accelerators_slices_do_not_shrink_with_the_hosts_cores(as_accelerator, monkeypatch):
    sizes = []

    def note(self, tasks, device):
        sizes.append(len(tasks))
        return [(task.name, _job.Failed("not fitted", "")) for task in tasks]

    monkeypatch.setattr(_executors, "usable_cores", lambda: 16)
    monkeypatch.setattr(_job.Job, "run", note)
    with pytest.warns(ej.EpijaxWarning, match="not fitted"):
        ej.fit_many(level, dict.fromkeys(range(2000), DATA))
    assert sizes == [1000, 1000]


def failing_with(message, times, monkeypatch):
    advance, left = Independence.advance, [times]

    def failing(self, chunks):
        left[0] -= 1
        if left[0] >= 0:
            raise jax.errors.JaxRuntimeError(message)
        return advance(self, chunks)

    monkeypatch.setattr(Independence, "advance", failing)


def test_a_device_that_runs_out_of_memory_gets_smaller_programs(as_accelerator, monkeypatch):
    failing_with("RESOURCE_EXHAUSTED: Out of memory.", 1, monkeypatch)
    assert_moments(ej.fit(level, DATA, progress=False), {"mean": exact_level(DATA)})
    assert _devices.memory_of(jax.devices()[0]) == 2**23


def test_a_device_that_cannot_run_the_model_is_named_with_the_cause(as_accelerator, monkeypatch):
    failing_with("UNIMPLEMENTED: no float64.", 1, monkeypatch)
    with pytest.raises(
        ej.EpijaxError, match='cpu:0 cannot run this model: .*float64.*device="cpu"'
    ):
        ej.fit(level, DATA, progress=False)


def test_the_default_is_the_cpu_and_an_absent_device_is_named():
    for device in (None, "cpu", jax.devices("cpu")[0]):
        assert ej.fit(level, DATA, sampler="dram", device=device).attrs["device"] == "cpu:0"
    with pytest.raises(ej.EpijaxError, match="no device `gpu:99` here; it has `cpu:0`.*`cuda`"):
        ej.fit(level, DATA, device="gpu:99")
