"""What to try after a poor fit: only what this model allows, and has not been tried."""

from collections.abc import Mapping
from typing import Any

from epijax.program._density import Density
from epijax.program._method import Options
from epijax.runtime._limits import MOST_EXAMINED


def mixing_advice(density: Density, options: Options) -> str:
    """It leads one way: from the user's own settings, to the defaults, to the model itself."""
    tries = [one.advice for one in density.sites.trace.likelihoods if one.advice][:1]
    if options.sampler == "smc":
        tries.append("more `draws`")
    elif options.draws is not None:
        tries.append("more `draws`, or leave `draws` out, so that the fit runs until it converges")
    elif options.warmup is not None:
        tries.append("more `warmup`, or leave `warmup` out")
    elif options.sampler != "auto":
        tries.append('sampler="auto"')
    else:
        tries.append("tighter priors on those parameters, or fixing one of them")
    text = f"Try {', or '.join(tries)}."
    if density.traits.random or density.dimension > MOST_EXAMINED:
        return text
    return (
        f"{text} If that does not help, there may be a ridge or a second mode: see "
        "`ej.identifiability(model, data)`."
    )


def divergence_advice(density: Density, options: Options, attrs: Mapping[str, Any]) -> str:
    if callable(options.sampler):
        return 'Raise the kernel\'s `target_accept_prob`, or use sampler="auto".'
    if attrs.get("target_acceptance", 1.0) < 0.99:
        return "Give a `target_acceptance` of 0.99, for smaller steps."
    solver = ", or tighten the solver's `rtol`" * bool(density.sites.trace.failures)
    return (
        "Smaller steps did not help. Give priors that keep each scale away from zero, and each "
        f"parameter away from where the model breaks down{solver}."
    )
