"""The probability of a range, and its derivatives, against SciPy's terms and tails."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import epijax as ej
from epijax.data._ranges import ends_of, terms_needed
from epijax.likelihoods._range_prob import range_log_prob

INF = np.inf
NARROW = [(0, 4), (1, 9), (3, 3.5)]
WIDE = [*NARROW, (0, 30), (2, 43), (0, 999), (1001, INF), (5, INF), (150, 700)]
MEASURED = [(-INF, 0.5), (0.2, 0.3), (1, 9), (1000, INF), (0.01, INF)]


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


def summed(log_pmf, most=400_000):
    return lambda low, high, *p: logsumexp(log_pmf(np.arange(low, min(high, most) + 0.1), *p))


def from_tails(frozen):
    def between(low, high, *p):
        one = frozen(*p)
        if low > one.median():
            return one.logsf(low) + np.log1p(-np.exp(one.logsf(high) - one.logsf(low)))
        return one.logcdf(high) + np.log1p(-np.exp(one.logcdf(low) - one.logcdf(high)))

    return between


def inflated(k, gate, mean):
    counted = np.log1p(-gate) + stats.poisson.logpmf(k, mean)
    return np.logaddexp(np.where(k == 0, np.log(gate), -INF), counted)


def rounded(low, high, mean, sd):
    return from_tails(stats.norm)(low - 0.5 if low else -INF, np.floor(high) + 0.5, mean, sd)


CASES = {
    "poisson": (
        dist.Poisson,
        summed(stats.poisson.logpmf, 20_000),
        [(1e-6,), (4.0,), (25.0,), (990.0,), (1e4,)],
        WIDE,
    ),
    "negative binomial": (
        dist.NegativeBinomial2,
        summed(lambda k, *p: negative_binomial(*p).logpmf(k), 100_000),
        [(0.01, 2.0), (4.0, 0.1), (300.0, 0.15), (900.0, 1.3), (5e3, 200.0)],
        WIDE,
    ),
    "beta-binomial": (
        lambda a, b: dist.BetaBinomial(a, b, 1200),
        summed(lambda k, a, b: stats.betabinom.logpmf(k, 1200, a, b), 1200),
        [(0.3, 0.4), (2.0, 500.0), (900.0, 3.0)],
        WIDE,
    ),
    "binomial": (
        lambda logit: dist.Binomial(1200, logits=logit),
        summed(lambda k, logit: stats.binom.logpmf(k, 1200, expit(logit)), 1200),
        [(-20.0,), (0.0,), (6.0,)],
        NARROW,
    ),
    "zero-inflated": (dist.ZeroInflatedPoisson, summed(inflated), [(0.3, 2.0), (0.1, 5e3)], NARROW),
    "rounded": (ej.RoundedNormal, rounded, [(3.0, 0.4), (800.0, 10.0)], WIDE),
    "normal": (dist.Normal, from_tails(stats.norm), [(0.0, 1.0), (500.0, 0.5)], MEASURED),
    "log-normal": (
        dist.LogNormal,
        from_tails(lambda m, s: stats.lognorm(s, scale=np.exp(m))),
        [(0.0, 1.0), (12.0, 0.2)],
        MEASURED,
    ),
    "gamma": (
        dist.Gamma,
        from_tails(lambda shape, rate: stats.gamma(shape, scale=1 / rate)),
        [(0.1, 0.01), (3.0, 0.5), (60.0, 0.02)],
        MEASURED,
    ),
    "student": (dist.StudentT, from_tails(stats.t), [(1.0, 0.0, 1.0), (4.0, 300.0, 0.1)], MEASURED),
}


@pytest.mark.parametrize("name", CASES)
def test_a_range_has_its_probability_and_its_gradient_far_into_the_tails(name):
    make, exact, settings, ranges = CASES[name]
    pairs = [(p, r) for p in settings for r in ranges]
    parameters = np.array([p for p, _ in pairs]).T
    ends = ends_of(*np.array([r for _, r in pairs], float).T)

    def total(parameters):
        terms = range_log_prob(make(*parameters), jnp.asarray(ends), terms_needed(ends))
        return terms.sum(), terms

    gradient, found = jax.jit(jax.grad(total, has_aux=True))(parameters)
    np.testing.assert_allclose(found, [exact(*r, *p) for p, r in pairs], rtol=1e-7, atol=2e-5)
    for slopes, unit in zip(gradient, np.eye(len(parameters)), strict=True):
        for slope, (p, r) in zip(slopes, pairs, strict=True):
            size = abs(unit @ p) or 1.0
            up, down = (exact(*r, *(p + step * size * unit)) for step in (1e-5, -1e-5))
            assert slope * size == pytest.approx((up - down) / 2e-5, rel=1e-3, abs=5e-4), (p, r)
