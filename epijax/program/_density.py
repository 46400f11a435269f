"""A model's log density on a flat, unconstrained vector: traced once, and shared by all methods."""

import copy
import math
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to
from numpyro.primitives import Messenger

from epijax.program._evaluators import Evaluator, Function, evaluator_for
from epijax.program._late import Learnt
from epijax.program._likelihood import Findings
from epijax.program._request import Request
from epijax.program._sites import Site, Sites, discover, log_terms, site_shape
from epijax.program._trace import ModelTrace, Setting, is_latent, run, setting
from epijax.runtime._compile import Program, call_compiled, remembered
from epijax.runtime._cores import usable_cores
from epijax.runtime._devices import placement
from epijax.runtime._errors import EpijaxError, ModelError, silenced
from epijax.runtime._jaxprs import MOST_FORWARD_INPUTS, Traced
from epijax.runtime._seeds import NO_KEY, Seeds, wrap
from epijax.runtime._vectorised import Vectorised, stack

T = TypeVar("T")

PRIOR_DRAWS = 200
SHORT_SITE = 4  # elements; a longer vector usually holds effects of one kind


class Terms(NamedTuple):
    """One evaluation. Priors and likelihood are in the user's own parameters."""

    log_prior: Any
    log_jacobian: Any
    log_likelihood: Any  # NaN where a solve failed
    record: Any  # flat: parameters, deterministic sites, pointwise terms and kept states

    @property
    def log_density(self) -> Any:
        return self.log_prior + self.log_jacobian + self.log_likelihood


class Density:
    """A model and its data. Making one checks the data and compiles nothing.

    The data and `prepared` reach compiled code as `arguments`, so other values of the same
    shapes reuse it. `forward_mode` forces the trace that `jax.jacfwd` needs.
    """

    def __init__(
        self, model: Callable[..., Any], data: Any = None, *, forward_mode: bool = False
    ) -> None:
        self.model, self.data, self.sites = model, data, discover(model, data, outline=True)
        self.traits, self.findings = self.sites.trace.traits, Findings()
        self.dimension = sum(math.prod(shape) for shape in self.sites.unconstrained.values())
        if not self.dimension:
            raise ModelError("The model has no parameters. Give them priors with `numpyro.sample`.")
        self.origin = np.zeros(self.dimension, jnp.result_type(float))
        few = self.solves and self.dimension <= MOST_FORWARD_INPUTS
        self._forward = forward_mode or few
        self._programs: dict[Hashable, Any] = {}
        self._structure: Any
        self._leaves, self._structure = jax.tree.flatten((data, self.sites.trace.prepared))
        self._passed, self.holds_data = [is_numeric(leaf) for leaf in self._leaves], False
        kinds = ("latent", "deterministic", "observed", "kept")
        self._recorded: dict[str, dict[str, Site]] = {k: getattr(self.sites, k) for k in kinds}
        try:
            self.terms = self._trace_terms(self._forward)
        except (TypeError, IndexError, ValueError):
            # The model needs its data as plain arrays, so each data set compiles afresh.
            own = len(jax.tree.leaves(data))
            self._passed[:own], self.holds_data = [False] * own, True
            self.terms = self._trace_terms(self._forward)
        self.fingerprint = self.terms.fingerprint()
        if self.terms.has_own_derivatives:  # which only the gradient's trace shows
            self.gradient = self._trace_gradient()
            self.fingerprint += self.gradient.fingerprint() if self.gradient else ""

    @property
    def arguments(self) -> list[Any]:
        """The last argument of `terms(position, raw_key, arguments)` and of `gradient`."""
        return [leaf for leaf, passed in zip(self._leaves, self._passed, strict=True) if passed]

    @property
    def rows(self) -> Any:
        """The data as compiled code gets them."""
        return self._structure.unflatten(self._leaves)[0]

    def with_rows(self, rows: Any) -> "Density":
        """The same trace and compiled code, for other values of the same shapes."""
        other = copy.copy(self)
        other._leaves = self._structure.flatten_up_to((rows, self.prepared))
        return other

    @property
    def prepared(self) -> dict[str, Any]:
        return self._structure.unflatten(self._leaves)[1]

    def ready(self, seeds: Seeds) -> "Density":
        """The density to sample, once each kind of likelihood has made its preparations."""
        density = self
        for kind in self.sites.trace.kinds:
            density = kind.prepare(density, seeds)
        return density

    def with_prepared(self, prepared: Mapping[str, Any], findings: Any = None) -> "Density":
        """The same trace and compiled code, with other values of the same shapes in `prepared`."""
        other, (rows, before) = copy.copy(self), self._structure.unflatten(self._leaves)
        other._leaves = self._structure.flatten_up_to((rows, before | self._padded(prepared)))
        if findings:
            pairs = zip(self.findings, findings, strict=True)
            joined: Any = ({**a, **b} if isinstance(a, Mapping) else [*a, *b] for a, b in pairs)
            other.findings = Findings(*joined)
        return other

    def adopt(self, stored: Mapping[str, Any]) -> None:
        """Take these for `findings.stored`. It changes in place, since samplers already hold it."""
        swaps = {id(old): stored[name] for name, old in self.findings.stored.items()}
        self._leaves = [swaps.get(id(leaf), leaf) for leaf in self._leaves]
        self.findings = self.findings._replace(stored=stored)

    def rebound(self, sites: Sites, rows: Any) -> "Density":
        """The same trace for other data. Compiled code gets `rows`: those data, perhaps padded."""
        other = copy.copy(self)
        other.data, other.sites = sites.trace.request.data, sites
        other._leaves = self._structure.flatten_up_to((rows, self._padded(sites.trace.prepared)))
        return other

    def _padded(self, prepared: Mapping[str, Any]) -> dict[str, Any]:
        """With shares of late reports for every row that compiled code gets."""
        own = self.prepared
        return {
            name: x.lengthened(len(own[name].shares.share)) if isinstance(x, Learnt) else x
            for name, x in prepared.items()
        }

    @property
    def padded(self) -> bool:
        return self._recorded["observed"] != self.sites.observed

    def program(
        self, name: Hashable, function: Callable[..., Any], *examples: Any, **kind: bool
    ) -> Program:
        """`function` compiled once for all equal densities. `name` must hold all else it reads."""
        return self._kept(name, lambda: Program(function, *examples, **kind))

    @cached_property
    def gradient(self) -> Traced | None:
        """`(position, jacobian_weight, arguments) -> (log density, gradient)`, if there is one."""
        return remembered((self.fingerprint, "gradient"), self._trace_gradient)

    @property
    def solves(self) -> bool:
        """Whether an evaluation solves an ODE, and so can fail."""
        return bool(self.sites.trace.failures)

    @property
    def fixed_step_terms(self) -> Traced:
        """As `terms`, with fixed solver steps. Where they are too long, the likelihood is NaN."""
        key = self.fingerprint, "fixed steps"
        return remembered(key, lambda: self._trace_terms(self._forward, fixed_steps=True))

    @property
    def fixed_step_gradient(self) -> Traced:
        key = self.fingerprint, "fixed steps", "gradient"
        return remembered(key, lambda: self._differentiated(self.fixed_step_terms, self._forward))

    def evaluator(self) -> Evaluator:
        """Of the terms and the record. Asking for it early lets it compile meanwhile."""
        terms = self.terms
        return self.compiled_for_points("terms", lambda *given: jnp.hstack(terms(*given)))

    def compiled_for_points(self, name: Hashable, function: Function, **kind: Any) -> Evaluator:
        """As `program`, for a function of a position, a raw key and the arguments."""
        build = partial(
            evaluator_for, function, self.origin, self.arguments, self.traits.work, **kind
        )
        return self._kept((name, *kind.items()), build)

    def evaluate(self, positions: np.ndarray, keys: np.ndarray | None = None) -> Terms:
        """The terms at each row of `positions`. A random density needs a raw key for each."""
        owners, table = np.zeros(len(positions), int), stack([self.arguments])
        # Only random estimates take long enough to repay threads.
        cores = usable_cores() if self.traits.random else 1
        found = self.evaluator()(table, owners, positions, keys, cores)
        return Terms(found[:, 0], found[:, 1], found[:, 2], found[:, 3:])

    def prior_sampler(self) -> Vectorised:
        """`(raw keys, arguments) -> positions`, for `PRIOR_DRAWS` keys at a time."""

        def build() -> Vectorised:
            examples = np.tile(NO_KEY, (PRIOR_DRAWS, 1)), self.arguments
            draw_prior = Traced(jax.vmap(self._draw_prior, (0, None)), *examples)
            sampler = Vectorised(draw_prior, 1, (self.fingerprint, "prior"), unoptimised=True)
            sampler.prepare(examples, 1)
            return sampler

        return self._kept("prior", build)

    def draw_prior(self, keys: np.ndarray) -> np.ndarray:
        """A position for each of `PRIOR_DRAWS` raw keys."""
        return self.prior_sampler().each([(keys, self.arguments)])[0]

    def prior_draws(self, count: int, seeds: Seeds, purpose: str) -> np.ndarray:
        """Any number of positions."""
        batches = math.ceil(count / PRIOR_DRAWS)
        keys = seeds.keys(purpose, batches * PRIOR_DRAWS).reshape(batches, PRIOR_DRAWS, 2)
        return np.concatenate([self.draw_prior(batch) for batch in keys])[:count].astype(float)

    @property
    def scalars(self) -> np.ndarray:
        """The coordinates of the sites that are one number."""
        sites = self.split(np.arange(self.dimension)).values()
        return np.array([site.item() for site in sites if site.size == 1], int)

    @property
    def short_sites(self) -> np.ndarray:
        """The scalars, and then short vectors, such as the sds of an intercept and of a slope."""
        sites, longest = self.split(np.arange(self.dimension)).values(), self.dimension / 4
        short = [site.ravel() for site in sites if 1 < site.size <= min(longest, SHORT_SITE)]
        return np.concatenate([self.scalars, *short])

    def unpack(self, records: np.ndarray, cast: bool = True) -> dict[str, dict[str, np.ndarray]]:
        """Records as arrays by kind and site, with their leading axes kept.

        Without `cast` they stay floats, whatever the site's type.
        """
        unpacked: dict[str, dict[str, np.ndarray]] = {}
        start = 0
        for kind, sites in self._recorded.items():
            unpacked[kind] = {}
            for name, site in sites.items():
                values = records[..., start : start + site.size]
                values = values.astype(site.dtype, copy=False) if cast else values
                unpadded: Any = (..., *map(slice, getattr(self.sites, kind)[name].shape))
                values = values.reshape(records.shape[:-1] + site.shape)
                unpacked[kind][name] = values[unpadded]
                start += site.size
        return unpacked

    def split(self, position: Any) -> dict[str, Any]:
        """A position as each latent site's free coordinates."""
        pieces, start = {}, 0
        for name, shape in self.sites.unconstrained.items():
            stop = start + math.prod(shape)
            pieces[name] = position[..., start:stop].reshape((*position.shape[:-1], *shape))
            start = stop
        return pieces

    def unconstrain(self, params: Mapping[str, Any]) -> np.ndarray:
        """The position at which the model's parameters have these values."""
        latent = self.sites.latent

        def free(values: dict[str, Any]) -> list[Any]:
            with setting(values):
                sites = self.run(self.arguments).sites
            return [biject_to(sites[n]["fn"].support).inv(values[n]).ravel() for n in latent]

        shaped = {
            n: np.broadcast_to(np.asarray(params[n], float), s.shape) for n, s in latent.items()
        }
        return np.concatenate(call_compiled(free, shaped))

    def run(
        self,
        arguments: list[Any],
        key: Any = NO_KEY,
        forward: bool = True,
        fixed_steps: bool = False,
    ) -> ModelTrace:
        """Run the model under the handlers at hand. Discovery has given its warnings."""
        given, pairs = iter(arguments), zip(self._leaves, self._passed, strict=True)
        data, prepared = self._structure.unflatten(next(given) if p else x for x, p in pairs)
        with silenced():
            return run(
                self.model, Request(data, wrap(key), prepared, forward, fixed_steps=fixed_steps)
            )

    def run_at(self, position: Array, *given: Any) -> ModelTrace:
        with setting(self.split(position), lambda site, x: biject_to(site["fn"].support)(x)):
            return self.run(*given)

    @property
    def record_size(self) -> int:
        return sum(site.size for sites in self._recorded.values() for site in sites.values())

    def _kept(self, name: Hashable, build: Callable[[], T]) -> T:
        key = (self.fingerprint, name, placement())
        if key not in self._programs:  # which keeps it for results that are built much later
            self._programs[key] = remembered(key, build)
        return self._programs[key]

    def _trace_terms(self, forward_mode: bool, fixed_steps: bool = False) -> Traced:
        def terms(position: Array, key: Array, arguments: list[Any]) -> Terms:
            trace = self.run_at(position, arguments, key, forward_mode, fixed_steps)
            sites, failures = trace.sites, trace.failures
            logs = {name: log_terms(s) for name, s in sites.items() if s["type"] == "sample"}
            prior = jacobian = zero = jnp.zeros(())
            for name, free in self.split(position).items():
                transform = biject_to(sites[name]["fn"].support)
                jacobian += jnp.sum(transform.log_abs_det_jacobian(free, sites[name]["value"]))
                prior += jnp.sum(logs.pop(name))
            likelihood = sum(map(jnp.sum, logs.values()), zero)
            for name, series in trace.series.items():
                if series.of.undefined is not False:
                    failures.append(jnp.any(series.of.undefined & (logs[name] == -jnp.inf)))
            for failed in failures:
                likelihood = jnp.where(failed, jnp.nan, likelihood)
            values = [sites[name]["value"] for name in self.sites.latent | self.sites.deterministic]
            observed = self._recorded["observed"]
            values += [jnp.broadcast_to(logs[name], site.shape) for name, site in observed.items()]
            values += [kept.values for kept in trace.kept.values()]
            record = jnp.concatenate([jnp.ravel(jnp.asarray(value, float)) for value in values])
            return Terms(prior, jacobian, likelihood, record)

        with silenced():
            return Traced(terms, self.origin, NO_KEY, self.arguments)

    def _trace_gradient(self) -> Traced | None:
        if not self.traits.differentiable:
            return None
        for forward in (self._forward, not self._forward):
            terms = self.terms if forward == self._forward else self._trace_terms(forward)
            with suppress(TypeError, ValueError, NotImplementedError):  # JAX has no such derivative
                return self._differentiated(terms, forward)
        return None

    def _differentiated(self, terms: Traced, forward: bool) -> Traced:
        def log_density(position: Array, weight: Array, arguments: Any) -> tuple[Array, Array]:
            at = terms(position, NO_KEY, arguments)
            value = at.log_prior + weight * at.log_jacobian + at.log_likelihood
            return value, value

        differentiate: Any = jax.jacfwd if forward else jax.grad
        gradient = differentiate(log_density, has_aux=True)
        examples = self.origin, self.origin[0], self.arguments
        return Traced(lambda *given: gradient(*given)[::-1], *examples)

    def _draw_prior(self, key: Array, arguments: list[Any]) -> Array:
        names = list(self.sites.latent)

        def draw(site: dict[str, Any], steps: tuple[Any, ...]) -> Any:
            if site["name"] not in names:
                return None
            raw = key + np.array([0, names.index(site["name"])], np.uint32)
            site_key = reduce(jax.random.fold_in, steps, wrap(raw))
            try:
                return site["fn"].sample(site_key, site["kwargs"].get("sample_shape", ()))
            except NotImplementedError:  # an improper prior
                transform = biject_to(site["fn"].support)
                shape = transform.inverse_shape(site_shape(site))
                return transform(jax.random.uniform(site_key, shape, minval=-2, maxval=2))

        collector = Collector(len(names))
        with suppress(AllDrawn), collector, Setting(draw):
            self.run(arguments, key)
        free = [biject_to(site["fn"].support).inv(site["value"]) for site in collector.sites]
        return jnp.concatenate([jnp.ravel(x) for x in free])


class AllDrawn(EpijaxError):
    """Ends a trace before the likelihood, which prior draws do not need."""


class Collector(Messenger):
    def __init__(self, count: int) -> None:
        super().__init__()
        self._count, self.sites = count, list[dict[str, Any]]()

    def postprocess_message(self, site: dict[str, Any]) -> None:
        if is_latent(site):
            self.sites.append(site)
            if len(self.sites) == self._count:
                raise AllDrawn


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf of the data can be an argument of compiled code."""
    plain = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biuf"
    return plain or isinstance(leaf, jax.Array)
