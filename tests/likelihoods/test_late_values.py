"""The probability of a value so far, and draws of what is to come, against sums by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import epijax as ej
from epijax.data._ranges import ends_of
from epijax.likelihoods._so_far import log_prob_so_far
from epijax.likelihoods._still_to_come import completed
from epijax.likelihoods._values import draw
from epijax.program._late import Late

COUNTS = np.arange(600.0)
HALVES = dist.Categorical(np.array([0.7, 0.3]))


def nbinom(mean, size):
    return stats.nbinom.pmf(COUNTS, size, size / (size + mean))


# Each distribution of a final count, and its probabilities.
THINNED = {
    "poisson": (lambda: dist.Poisson(40.0), stats.poisson.pmf(COUNTS, 40)),
    "negative binomial": (lambda: dist.NegativeBinomial2(40.0, 8.0), nbinom(40, 8)),
    "binomial": (lambda: dist.Binomial(90, 0.4), stats.binom.pmf(COUNTS, 90, 0.4)),
    "zeros": (
        lambda: dist.ZeroInflatedPoisson(0.2, 40.0),
        0.2 * (COUNTS == 0) + 0.8 * stats.poisson.pmf(COUNTS, 40),
    ),
    "one family": (
        lambda: dist.MixtureSameFamily(HALVES, dist.Poisson(np.array([40.0, 10.0]))),
        0.7 * stats.poisson.pmf(COUNTS, 40) + 0.3 * stats.poisson.pmf(COUNTS, 10),
    ),
    "mixture": (
        lambda: dist.MixtureGeneral(HALVES, [dist.NegativeBinomial2(40.0, k) for k in (30.0, 3.0)]),
        0.7 * nbinom(40, 30) + 0.3 * nbinom(40, 3),
    ),
}
ROUNDED = (
    lambda: ej.RoundedNormal(200.0, 30.0),
    np.diff(stats.norm.cdf(np.arange(601) - 0.5, 200, 30)),
)


def late(chance, spread, count=1.0):
    chance, spread = np.broadcast_arrays(np.asarray(chance, float), np.asarray(spread, float))
    return Late(chance, spread, 1.0 * (chance != 1), count + 0 * chance, 0 * chance)


def joint(final, so_far, chance, spread):
    """P(so far, final) for each final count, with the chance at 200 quantiles of a gamma."""
    levels = (np.arange(200) + 0.5) / 200
    chances = chance * stats.gamma.ppf(levels, 1 / spread, scale=spread) if spread else [chance]
    return final * stats.binom.pmf(so_far, COUNTS[:, None], chances).mean(axis=1)


def scored(final, *arguments):
    return jax.jit(lambda *given: log_prob_so_far(final(), *given, 5))(*arguments)


@pytest.mark.parametrize("name", THINNED)
def test_a_count_so_far_is_a_random_sample_of_the_final_one(name):
    final, pmf = THINNED[name]
    # Settled, early, with an uncertain share, not yet due, missing, and `<5`.
    values = np.array([35, 9, 0, 15, 3, np.nan, 2])
    chances, spreads = [1, 0.3, 0.05, 0.3, 0, 0.5, 0.1], [0, 0, 0, 0.02, 0, 0, 0]
    ends = np.full((7, 4), np.nan)
    ends[-1] = ends_of(0, 4)
    exact = [joint(pmf, *each).sum() for each in zip(values[:4], chances, spreads, strict=False)]
    hidden = sum(joint(pmf, count, 0.1, 0).sum() for count in range(5))
    found = scored(final, late(chances, spreads), values, ends)
    tolerances = [1e-9, 1e-9, 1e-9, 0.01, 1e-12, 1e-12, 1e-9]
    np.testing.assert_array_less(np.abs(found - np.log([*exact, 1, 1, hidden])), tolerances)


def test_other_distributions_keep_their_shape_and_gain_the_variance():
    values, shares = np.array([70.0, 45.0, 180.0]), late([0.3, 0.3, 1], [0.01, 0.01, 0])
    exact = [
        joint(ROUNDED[1], *each).sum()
        for each in zip(values, shares.chance, shares.spread, strict=True)
    ]
    found = scored(ROUNDED[0], shares, values, None)
    np.testing.assert_allclose(found, np.log(exact), atol=0.15)  # it lacks the slight skew
    assert found[2] == pytest.approx(np.log(exact[2]), abs=1e-9)
    # A measurement has no error of sampling. The second one will fall.
    shares = late([0.3, 1.2, 1], [0.01, 0.01, 0], count=0.0)
    sd = shares.chance * np.sqrt(30**2 + shares.spread * (30**2 + 200**2))
    found = scored(lambda: dist.Normal(200.0, 30.0), shares, values, None)
    np.testing.assert_allclose(found, stats.norm.logpdf(values, 200 * shares.chance, sd))


def test_gradients_are_finite_where_the_mean_or_the_share_is_zero():
    def total(scale):
        means, shares = scale * np.array([0.0, 5, 5]), late([0.5, 0, 0.5], 0.01)
        shares = Late(scale * shares.chance, *jax.tree.leaves(shares)[1:])
        finals = dist.Poisson(means), dist.GammaPoisson(2.0, jnp.array([np.inf, 1, 1]))
        return sum(log_prob_so_far(x, shares, jnp.array([0.0, 1, 2])).sum() for x in finals)

    assert np.isfinite(jax.jit(jax.grad(total))(1.0))


@pytest.mark.parametrize(
    ("final", "pmf", "so_far"), [(*THINNED["mixture"], 25.0), (*ROUNDED, 75.0)]
)
def test_what_is_still_to_come_follows_from_what_is_in(final, pmf, so_far):
    draws, shares = 20_000, late(np.tile([0.3, 1, 0], (20_000, 1)), [0.02, 0, 0])

    @jax.jit
    def drawn(key):
        in_full = draw(final().expand((draws, 3)), jax.random.fold_in(key, 1))
        return completed(final(), shares, np.tile([so_far, so_far, 0], (draws, 1)), in_full, key)

    found = jax.device_get(drawn(jax.random.key(0)))
    for values, chances in (
        (found.final[:, 0], joint(pmf, so_far, 0.3, 0.02)),
        (found.final[:, 2], pmf),
    ):
        exact = stats.rv_discrete(values=(COUNTS, chances / chances.sum()))
        # Monte Carlo gives 0.007 sd, and the rest is for the approximations.
        assert values.mean() == pytest.approx(exact.mean(), abs=0.06 * exact.std())
        assert values.std() == pytest.approx(exact.std(), rel=0.06)
    assert found.final[:, 0].min() >= so_far and np.all(found.final[:, 1] == so_far)
    np.testing.assert_allclose(
        found.so_far.mean(axis=0), pmf @ COUNTS * np.r_[0.3, 1, 0], rtol=0.02
    )
