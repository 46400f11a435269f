"""Ready-made models. Each function takes settings, and returns a model for `fit`."""

from epijax.models._cumulative import cumulative_seir
from epijax.models._pooled import pooled
from epijax.models._random_walk import random_walk_seir
from epijax.models._renewal import renewal
from epijax.models._secondary import secondary
from epijax.models._simple import seir, sir
from epijax.models._stockholm import stockholm

__all__ = [
    "cumulative_seir",
    "pooled",
    "random_walk_seir",
    "renewal",
    "secondary",
    "seir",
    "sir",
    "stockholm",
]
