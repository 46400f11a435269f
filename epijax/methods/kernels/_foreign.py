"""Any NumPyro kernel, run by `fit`'s chunked loop."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import NUTS
from numpyro.infer.mcmc import MCMCKernel

from epijax.methods._fit_state import FitState
from epijax.methods.approximation._modes_and_ridges import laplace_mixture
from epijax.methods.approximation._starts import starts_of
from epijax.methods.kernels._kernel import LoopKernel, iterated
from epijax.program._density import Density
from epijax.program._method import Options
from epijax.program._target import Target
from epijax.runtime._errors import ModelError
from epijax.runtime._jaxprs import Traced
from epijax.runtime._seeds import NO_KEY, wrap
from epijax.runtime._vectorised import Vectorised, stack

_STATISTICS = {
    "accept_prob": "acceptance_rate",
    "diverging": "diverging",
    "energy": "energy",
    "num_steps": "evaluations",
}
# The data while a kernel is traced, so that they are arguments of its code and not constants.
_arguments: ContextVar[list[Any] | None] = ContextVar("epijax_kernel_arguments", default=None)


def random_refusal(sampler: str) -> str:
    return (
        f"{sampler} cannot sample this model. Its likelihood is a random estimate, so it has no "
        'gradient, and the sampler must keep the current estimate. Use sampler="auto" or "dram".'
    )


def bound_model(density: Density) -> Callable[..., None]:
    """The model with its data and preparations, for a kernel that knows nothing of epijax."""

    def model(*_: Any) -> None:
        density.run(_arguments.get() or density.arguments, NO_KEY, False)

    return model


class Foreign(LoopKernel):
    """An ensemble kernel runs a whole ensemble for each chain, whose first walker is kept."""

    usual_warmup, uses_mixture = 1000, False

    def __init__(self, target: Target, options: Options, kernel: MCMCKernel) -> None:
        super().__init__(target, options)
        self.name, density = type(kernel).__name__, target.density
        self.description = f"NumPyro's {self.name}"
        if density.traits.random:
            raise ModelError(random_refusal(self.name))
        walkers = 2 * density.dimension + 2 if kernel.is_ensemble_kernel else 0

        self._structure: Any = None
        if hasattr(kernel, "init_inner_state"):
            # Ensemble moves keep tables made here, which must outlive the trace of `init`.
            kernel.init_inner_state = jax.ensure_compile_time_eval()(kernel.init_inner_state)

        def init(position: Array, root: Array, raw: Array, arguments: Any) -> Any:
            key = wrap(raw)
            if walkers:
                normals = jax.random.normal(key, (walkers, density.dimension))
                key, position = (
                    jax.random.split(key, walkers),
                    position + normals @ root.T / 10,
                )
            return _unwrapped(kernel.init(key, self.warmup, density.split(position), (), {}))

        def _unwrapped(state: Any) -> list[Array]:
            leaves, self._structure = jax.tree.flatten(state)
            self._keys = [jnp.issubdtype(jnp.result_type(x), jax.dtypes.prng_key) for x in leaves]
            return [
                jax.random.key_data(leaf) if is_key else jnp.asarray(leaf, jnp.result_type(leaf))
                for leaf, is_key in zip(leaves, self._keys, strict=True)
            ]

        def step(_: Any, leaves: list[Array], warmup: Array, shared: None, arguments: Any) -> Any:
            pairs = zip(leaves, self._keys, strict=True)
            state = self._structure.unflatten(wrap(x) if is_key else x for x, is_key in pairs)
            state = kernel.sample(state, (), {})
            free = getattr(state, kernel.sample_field)
            parts = [free[name][0] if walkers else free[name] for name in density.sites.latent]
            row = {
                new: getattr(state, old) for old, new in _STATISTICS.items() if hasattr(state, old)
            }
            if hasattr(tuning := getattr(state, "adapt_state", None), "step_size"):
                row["step_size"] = tuning.step_size  # type: ignore[union-attr]
            if isinstance(kernel, NUTS):
                row["tree_depth"] = jnp.frexp(state.num_steps * 1.0)[1]
            return _unwrapped(state), row | {"position": jnp.hstack([x.ravel() for x in parts])}

        given = density.origin, np.diag(density.origin), NO_KEY, density.arguments
        first = _traced(init, *given)
        blank = [np.zeros(leaf.shape, leaf.dtype) for leaf in first.shapes]
        zero = np.zeros((), density.origin.dtype)
        later = _traced(step, zero, blank, np.int32(0), None, density.arguments)
        if later.captured:
            raise ModelError(
                f"{self.name} keeps arrays from `init` outside its state, so `fit` cannot compile "
                "it. Run it with NumPyro's own `MCMC`."
            )
        self._blank, self._init = (
            blank,
            density.program(first.fingerprint(), first.__call__, *given),
        )
        self._step, self._step_name = later, later.fingerprint()

    def _loop(self, capacity: int, in_lanes: bool) -> Vectorised:
        zero = np.zeros((), self.density.origin.dtype)
        chunk = iterated(lambda key: zero, self._step.__call__, capacity, in_lanes)
        return self._compiled((self._step_name, in_lanes), chunk)

    def blank(self) -> Any:
        return stack([self._blank] * self.options.chains)

    def start(self, fits: Sequence[FitState], positions: Sequence[np.ndarray | None]) -> list[Any]:
        mixtures, states = [laplace_mixture(fit) for fit in fits], []
        every = starts_of(self.target, fits, mixtures, positions)
        for fit, mixture, starts in zip(fits, mixtures, every, strict=True):
            keys = fit.seeds.keys("kernel", self.options.chains)
            chains = zip(
                starts.positions, mixture.transports.root[starts.components], keys, strict=True
            )
            states.append(stack([self._init(*chain, fit.density.arguments) for chain in chains]))
        return states


def _traced(function: Callable[..., Any], *examples: Any) -> Traced:
    """A trace in which the bound model reads its data from the last argument."""

    def with_data(*given: Any) -> Any:
        token = _arguments.set(given[-1])
        try:
            return function(*given)
        finally:
            _arguments.reset(token)

    return Traced(with_data, *examples)
