import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from epijax.methods._chains import Chains, Progress


def advance(chains):
    """Each iteration's position is its number, and costs three evaluations."""
    numbers = chains.at.done + 1 + np.arange(chains.iterations_left)
    rows = {"position": numbers[None, :, None], "evaluations": np.full((1, len(numbers)), 3)}
    chains.extend(None, rows, chains.kept_of(rows))


@given(st.integers(8, 50), st.integers(0, 2))
def test_chains_that_are_thinned_on_the_way_keep_evenly_spaced_draws(first, halvings):
    chains = Chains("", "", Progress(None, np.zeros((1, 2)), warmup=0, thin=1))
    chains.aim_at(first)
    advance(chains)
    chains.aim_at(400)
    for _ in range(halvings):
        chains.thin_by(2)
    advance(chains)
    step = 2**halvings
    assert chains.rows()["position"].ravel().tolist() == list(range(step, 401, step))
    assert chains.rows()["evaluations"].sum() == 3 * 400
