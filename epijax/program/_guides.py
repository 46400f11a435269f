"""Whether a density's random estimates are guided, which a fit that resumes must not change."""

from contextvars import ContextVar

from epijax.program._density import Density
from epijax.program._request import under

# Whether a likelihood may choose a guide by itself.
may_guide = ContextVar("epijax_may_guide", default=True)


def has_guide(density: Density) -> bool:
    """A random likelihood notes its guide as what it has prepared."""
    calls = density.sites.trace.calls_of()
    return any(call.likelihood.traits.random and call.given.prepared is True for call in calls)


def without_guides(density: Density) -> Density:
    return Density(under(may_guide, False, density.model), density.data)
