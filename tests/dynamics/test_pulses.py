"""The default random steps stop at jumps in a rate, however short the time between them."""

import jax.numpy as jnp
import numpy as np

import epijax as ej

PEOPLE = 1e10  # so many that chance is under 0.01%


def test_pulses_written_with_t_are_found_in_rates_and_total_flows():
    flows = {
        "once": ej.Flow("S", None, lambda t, x, p: jnp.where((t > 1.1) & (t < p.end), 2.0, 0.0)),
        "often": ej.Flow(None, "V", lambda t, x, p: 1e4 * ((t - 0.1) % 0.7 < 0.02), total=True),
    }
    process = ej.Compartments(["S", "V"], flows).process({"S": PEOPLE}, t0=0.0)
    passed = ej.simulate(process, {"end": 1.3}, [1.0, 2.0]).flows
    np.testing.assert_allclose(np.ravel(passed["once"]), [0, PEOPLE * -np.expm1(-0.4)], rtol=1e-3)
    np.testing.assert_allclose(np.ravel(passed["often"]), [400, 200], atol=1)


def test_the_solver_can_list_other_jumps():
    # Neither the search nor the middle of a step meets this pulse, from 0.1 to 0.3.
    def rate(t, x, p):
        return jnp.where(jnp.cos(t - 0.2) > np.cos(0.1), 2.0, 0.0)

    leaving = ej.Compartments(["S"], {"once": ej.Flow("S", None, rate)})
    process = leaving.process({"S": PEOPLE}, t0=0.0, solver=ej.Solver(jumps=[0.1, 0.3]))
    passed = ej.simulate(process, {}, [1.0]).flows["once"]
    np.testing.assert_allclose(np.ravel(passed), PEOPLE * -np.expm1(-0.4), rtol=1e-3)
