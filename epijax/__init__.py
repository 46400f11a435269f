"""Bayesian inference for epidemic models, on JAX and NumPyro."""

import lazy_loader

from epijax.runtime import _imports, _settings

__version__ = "0.3.0.dev0"

_settings.apply()

# The public names are listed in __init__.pyi, and imported on first use.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name not in __all__:
        return _load(name)
    with _imports.collector_paused():
        globals()[name] = _load(name)
    return globals()[name]
