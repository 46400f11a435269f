import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epijax as ej
from epijax.runtime import _compile

RUNS = 4000
TIMES = np.array([0.0, 0.25, 1.0, 3.3])
# Two exits compete for A, arrivals fill D, and F leaves at a noisy rate.
LEAKY = ej.Compartments(
    ["A", "B", "C", "D", "F"],
    {
        "left": ej.Flow("A", "B", lambda t, x, p: p.left),
        "right": ej.Flow("A", "C", lambda t, x, p: p.right),
        "arrival": ej.Flow(None, "D", lambda t, x, p: 10 * t),
        "fading": ej.Flow("F", None, lambda t, x, p: 0.2, noise=0.5),
    },
).process(lambda p: {"A": p.size, "F": 10**9}, dt=1)
PARAMS = {"left": 0.1, "right": 0.2, "size": 100.0}


def assert_mean(values, mean):
    assert abs(np.mean(values) - mean) < 4 * stats.sem(values)


@pytest.fixture(scope="module")
def leaky():
    return ej.simulate(LEAKY, PARAMS, TIMES, runs=RUNS)


def test_competing_exits_are_multinomial_at_irregular_times(leaky):
    share = 1 - np.exp(-0.3 * 3.3)
    B, C = (leaky.states[name][:, -1] for name in "BC")
    assert_mean(B, 100 * share / 3)
    assert_mean((C - 200 * share / 3) ** 2, 100 * (2 * share / 3) * (1 - 2 * share / 3))
    assert_mean((B - 100 * share / 3) * (C - 200 * share / 3), -100 * 2 * share**2 / 9)
    np.testing.assert_array_equal(leaky.flows["left"].cumsum(axis=1), leaky.states["B"])
    assert B.dtype == np.int64


def test_a_gap_is_cut_into_equal_steps_that_read_the_time_at_their_start(leaky):
    step = 2.3 / 3
    mean = 10 * step * (1 + step * np.arange(3)).sum()
    assert_mean(leaky.flows["arrival"][:, -1], mean)
    assert_mean((leaky.flows["arrival"][:, -1] - mean) ** 2, mean)


def test_gamma_noise_adds_up_to_a_gamma_process(leaky):
    clock = -np.log(leaky.states["F"][:, -1] / 1e9) / 0.2
    assert stats.kstest(clock, stats.gamma(3.3 / 0.25, scale=0.25).cdf).pvalue > 1e-3


@pytest.mark.filterwarnings("ignore:The rate of leaving")
@given(st.floats(0, 1e3), st.floats(0, 1e-2), st.integers(0, 10**10))
def test_people_are_conserved(left, right, size):
    params = {"left": left, "right": right, "size": float(size)}
    A, B, C = map(ej.simulate(LEAKY, params, TIMES, runs=RUNS).states.get, "ABC")
    assert min(A.min(), B.min(), C.min()) >= 0
    assert np.all(size == A + B + C)


@pytest.mark.parametrize("change", [{"left": -0.01}, {"right": np.nan}, {"size": -5.0}])
def test_an_invalid_rate_or_start_is_an_error_with_its_time(change):
    when = "time 0\\." if "size" in change else "time 0.25"
    with pytest.raises(ej.ModelError, match=f"`A`.* became NaN by {when}"):
        ej.simulate(LEAKY, PARAMS | change, TIMES, runs=RUNS)


def test_long_steps_give_a_warning():
    with pytest.warns(ej.ModelWarning, match="leaving `A` times the step is 0.75.* 42% longer"):
        ej.simulate(LEAKY, PARAMS | {"left": 0.8}, TIMES, runs=RUNS)


def test_halving_the_step_moves_the_answer_as_the_closed_form_says():
    chain = ej.Compartments(
        ["I", "R"],
        {
            "arrival": ej.Flow(None, "I", lambda t, x, p: 1e6),
            "recovery": ej.Flow("I", "R", lambda t, x, p: 0.5),
        },
    ).process({}, dt=1)
    peak = ej.check_time_step(chain, {}, np.arange(40.0), runs=20).loc["peak of I"]
    # The steady state is the inflow times the stay, which is 2 days in the ODE.
    assert peak["dt"] == pytest.approx(1e6 / -np.expm1(-0.5), rel=3e-3)
    assert peak["half_dt"] == pytest.approx(0.5e6 / -np.expm1(-0.25), rel=3e-3)
    assert peak["half_dt"] + peak["change"] == pytest.approx(2e6, rel=0.02)
    assert 0 < peak["standard_error"] < 1000


def test_events_give_the_exact_final_sizes_and_timing():
    sir = ej.Compartments(
        ["S", "I", "R"],
        {
            "infection": ej.Flow("S", "I", lambda t, x, p: x.I * 1.0),
            "recovery": ej.Flow("I", "R", lambda t, x, p: 1.0),
        },
    ).process({"S": 2, "I": 1}, dt=5.0)
    runs = ej.simulate_events(sir, {}, [0.0, 0.3, 30.0], runs=RUNS)
    # With s susceptible, the next event is an infection with probability s / (s + 1).
    exact = np.array([1 / 2, 2 / 3 * 1 / 4, 1 / 3])
    assert stats.chisquare(np.bincount(runs.states["S"][:, -1]), exact * RUNS).pvalue > 1e-3
    assert_mean(runs.flows["infection"][:, 1] + runs.flows["recovery"][:, 1] == 0, np.exp(-0.9))


def test_each_series_counts_its_own_window():
    times, nan = np.array([7.0, 8.0, 14.0, 28.0]), np.nan
    data = ej.Observations(
        times,
        {"weekly": [0, nan, 0, 0], "rolling": [0, 0, 0, 0], "brief": [0, 0, 0, 0]},
        periods={"weekly": 7, "rolling": 10, "brief": 0.5},
    )
    flat = ej.Compartments(["X"], {"entry": ej.Flow(None, "X", lambda t, x, p: 1e10)})

    def observe(t, x, p):
        return dict.fromkeys(data.names, dist.Delta(x.entry / 1e10))

    for t0, first in ((-60.0, 10), (lambda p: p.start, 7.75)):
        params = {"start": -0.75} if callable(t0) else {}
        runs = ej.simulate(flat.process({}, observe, t0=t0, dt=1), params, data)
        np.testing.assert_allclose(runs.observed["weekly"][0], [7, nan, 7, 7], rtol=1e-3)
        rolling = [first, min(first + 1, 10), 10, 10]
        np.testing.assert_allclose(runs.observed["rolling"][0], rolling, rtol=1e-3)
        np.testing.assert_allclose(runs.observed["brief"][0], 0.5, rtol=1e-3)
        np.testing.assert_allclose(runs.flows["entry"][0] / 1e10, [1, 1, 6, 14], rtol=1e-3)
    np.testing.assert_array_equal(runs.data()._window_starts("rolling"), times - 10)


def test_a_state_space_step_can_use_one_draw_twice():
    def step(t, x, p):
        moved = numpyro.sample("moved", dist.Binomial(x.here, 0.25))
        return {"here": x.here - moved, "there": x.there + moved}

    model = ej.StateSpaceModel(
        {"here": np.array([40, 4000]), "there": np.zeros(2)},
        step,
        lambda t, x, p: {"y": dist.Normal(x.there.sum(), 1.0)},
        t0=-5.0,
    )
    runs = ej.simulate(model, {}, [0.0, 10.0], runs=1000)
    assert np.all(runs.states["here"] + runs.states["there"] == [40, 4000])
    assert_mean(runs.observed["y"][:, 1], 4040 * (1 - 0.75**2))


def test_compiled_code_is_reused_but_never_stale():
    settings = {"shift": 1.0, "own": 0.0}

    class Shifted(dist.Delta):
        def sample(self, key, sample_shape=()):
            return self.v + settings["own"]

    def last(scale):
        model = ej.StateSpaceModel(
            {"u": 0.0},
            lambda t, x, p: {"u": x.u + p.scale * settings["shift"]},
            lambda t, x, p: {"y": Shifted(x.u)},
        )
        return ej.simulate(model, {"scale": scale}, [0.0, 1.0]).observed["y"][0, -1]

    assert last(2.0) == 2
    kept = len(_compile._kept)
    assert last(3.0) == 3
    assert len(_compile._kept) == kept
    settings["shift"] = 5.0
    assert last(3.0) == 15
    settings["own"] = 1.0
    assert last(3.0) == 16


def test_processes_that_differ_only_in_which_flow_is_read_do_not_share_code():
    flows = {
        "slow": ej.Flow(None, "X", lambda t, x, p: 0),
        "fast": ej.Flow(None, "X", lambda t, x, p: 99),
    }
    for first, second, sign in (("fast", "slow", 1), ("slow", "fast", -1)):
        process = ej.Compartments(["X"], flows).process(
            {}, lambda t, x, p, a=first, b=second: {"y": dist.Delta(x[a] - x[b])}, dt=1
        )
        assert np.sign(ej.simulate(process, {}, [0.0, 1.0]).observed["y"][0, 1]) == sign


def test_the_simulators_lower_for_cuda_without_callbacks():
    def both(key):
        return [f(LEAKY, PARAMS, TIMES, seed=key).states for f in (ej.simulate, ej.simulate_events)]

    module = jax.export.export(jax.jit(both), platforms=["cuda"])(jax.random.key(0)).mlir_module()
    assert "custom_call" not in module


@pytest.mark.parametrize(
    ("initial", "drivers", "message"),
    [
        ({"S": 9, "z": 0.0}, lambda t, x, p: {"zz": 1.0}, "returns `zz`.*Did you mean `z`"),
        ({"SS": 9, "z": 0.0}, lambda t, x, p: {"z": 1.0}, "names `SS`.*Did you mean `S`"),
        ({"S": 9, "z": 0.0}, lambda t, x, p: {"z": jnp.ones(2)}, "driver `z` has the shape"),
    ],
)
def test_mistakes_with_drivers_are_named(initial, drivers, message):
    decay = ej.Compartments(["S"], {"loss": ej.Flow("S", None, lambda t, x, p: 0.1)})
    with pytest.raises(ej.ModelError, match=message):
        ej.simulate(decay.process(initial, drivers=drivers, dt=1), {}, TIMES)


def test_absurd_requests_are_refused_at_once():
    with pytest.raises(ej.ModelError, match="1e\\+09 steps"):
        ej.simulate(LEAKY, PARAMS, [0.0, 1e9])
    with pytest.raises(ej.EpijaxError, match="needs .* GB"):
        ej.simulate(LEAKY, PARAMS, np.arange(999.0), runs=10**7)
    with pytest.raises(ej.DataError, match="increasing"):
        ej.simulate(LEAKY, PARAMS, [1.0, 0.0])
