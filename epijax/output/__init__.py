"""Plots, the report and exports."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach(__name__, submodules=["plot"])
