"""Observations, the readers of users' files, and bundled data sets."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach(__name__, submodules=["datasets"])
