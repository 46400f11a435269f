"""How many particles `particles="auto"` gives a model's filters."""

from contextvars import ContextVar

import numpy as np

from epijax.program._density import Density
from epijax.program._likelihood import Findings
from epijax.program._request import under
from epijax.program._target import Resources, Target
from epijax.program.search._screening import screen_one
from epijax.program.search._tempered import temper
from epijax.runtime._cores import usable_cores
from epijax.runtime._seeds import Seeds

FEWEST, MOST = 64, 2**15
# Of the log-likelihood. At 1, a filter gives the most for its cost, and at 1.6 a tenth less.
_VARIANCE, _MOST_VARIANCE = 1.0, 1.6
_RUNS = 32
automatic = ContextVar("epijax_particles", default=256)


def with_enough_particles(density: Density, seeds: Seeds, middle: np.ndarray | None) -> Density:
    """From the variance at the posterior's `middle`. Without one, pilot filters find it."""
    model, count, wanted = density.model, automatic.get(), FEWEST

    def counted(count: int) -> Density:
        other = Density(under(automatic, count, model), density.data)
        return other.with_prepared(density.prepared, density.findings)

    if middle is not None:
        density, count = counted(wanted), wanted
    while True:
        variance = noise_at(density, _middle(density, seeds) if middle is None else middle, seeds)
        # A large variance no longer falls as 1 / particles, so it is measured again.
        factor = np.clip(variance / _VARIANCE, 1e-9, 8)
        wanted = int(np.clip(count * 2 ** np.round(np.log2(factor)), FEWEST, MOST))
        if wanted < count or variance > _MOST_VARIANCE and wanted > count:
            density, count = counted(wanted), wanted
        if factor < 8 or count == MOST:
            return density.with_prepared({}, Findings(attrs={"particles": count}))


def noise_at(density: Density, position: np.ndarray, seeds: Seeds) -> float:
    """The variance of the log-likelihood. Filters that collapse waste their share of the work."""
    keys = seeds.keys("particle count", _RUNS)
    values = density.evaluate(np.tile(position, (_RUNS, 1)), keys).log_likelihood
    finite = values[np.isfinite(values)]
    return finite.var(ddof=1) + np.log(_RUNS / len(finite)) if len(finite) > _RUNS / 2 else np.inf


def _middle(density: Density, seeds: Seeds) -> np.ndarray:
    target = Target([density], Resources(usable_cores()))
    found = screen_one(target, seeds)
    population = temper(target, {0: found}, {0: seeds}).get(0)
    return population.middle if population else found.best(1)[0]
