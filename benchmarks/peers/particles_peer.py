"""The Stockholm filter in `particles`, as a Feynman-Kac model on NumPy's generator."""

import numpy as np
import particles
from common import time_filter
from scipy.special import gammaln

SIZE = 2_500_000


class Stockholm(particles.FeynmanKac):
    def __init__(self, counts, seed):
        super().__init__(len(counts))
        self.counts, self.rng = counts, np.random.default_rng(seed)

    def M0(self, N):
        shares = np.array([SIZE - 6000, 5000, 1000, 0]) / SIZE
        return np.column_stack([self.rng.binomial(SIZE, shares, (N, 4)), self.rng.normal(size=N)])

    def M(self, t, xp):
        (S, E, I, R), z, binomial = xp[:, :4].T.astype(int), xp[:, 4], self.rng.binomial
        infected = binomial(S, -np.expm1(-0.3 / SIZE * np.exp(z) * I))
        onsets, recovered = binomial(E, 1 / 5.1), binomial(I, 1 / 5)
        new = S - infected, E + infected - onsets, I + onsets - recovered, R + recovered
        return np.column_stack([*new, self.rng.normal(z, 0.1)])

    def logG(self, t, xp, x):
        count, I = self.counts[t], x[:, 2]
        ways = gammaln(I + 1) - gammaln(I - count + 1) - gammaln(count + 1)
        return ways + count * np.log(0.001) + (I - count) * np.log1p(-0.001)


def build(counts, count):
    def run(seed):
        smc = particles.SMC(fk=Stockholm(counts, seed), N=count, ESSrmin=1.0, collect="off")
        smc.run()
        return smc.logLt

    return run


if __name__ == "__main__":
    time_filter(build)
