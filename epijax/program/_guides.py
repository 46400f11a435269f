"""Whether a density's random estimates are guided, which a fit that resumes must not change."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from epijax.program._density import Density

# Whether a likelihood may choose a guide by itself.
may_guide = ContextVar("epijax_may_guide", default=True)


def has_guide(density: Density) -> bool:
    """A random likelihood notes its guide as what it has prepared."""
    calls = density.sites.trace.calls_of()
    return any(call.likelihood.traits.random and call.given.prepared is True for call in calls)


def without_guides(density: Density) -> Density:
    model: Callable[..., Any] = density.model

    def unguided(*data: Any) -> Any:
        token = may_guide.set(False)
        try:
            return model(*data)
        finally:
            may_guide.reset(token)

    return Density(unguided, density.data)
