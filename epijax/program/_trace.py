"""What comes out of one run of a model: NumPyro's trace, with a site for each call of epijax."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpyro
from numpyro import handlers
from numpyro.primitives import Messenger

from epijax.data._observations import Observations
from epijax.program._corrections import foretell_calendars, missed_calendars
from epijax.program._likelihood import Given, Labelled, Likelihood, Outcome, Traits
from epijax.program._request import Request, asking, current_request
from epijax.program._series import Series, layers
from epijax.runtime._errors import EpijaxError, ModelError
from epijax.runtime._private import handle_inside, left_control_flow, send

ASKING, _TELLING = "epijax question", "epijax outcome"


class Call(NamedTuple):
    given: Given
    outcome: Outcome
    likelihood: Any  # None for a solve, a walk, late reports or an assumption


@dataclass(frozen=True)
class ModelTrace:
    request: Request
    sites: Mapping[str, dict[str, Any]]

    @cached_property
    def calls(self) -> list[Call]:
        return [site["value"] for site in self.sites.values() if site["type"] == _TELLING]

    @property
    def optional(self) -> list[str]:
        """The names of what is kept with a draw, and which fits of earlier releases lack."""
        return [
            name + given.suffix
            for given, outcome, _ in self.calls
            for name, kept in outcome.kept.items()
            if kept.kind == "optional"
        ]

    def calls_of(self, kind: type = Likelihood) -> list[Call]:
        return [call for call in self.calls if isinstance(call.likelihood, kind)]

    @property
    def likelihoods(self) -> list[Likelihood]:
        return [call.likelihood for call in self.calls_of()]

    @property
    def kinds(self) -> list[type[Likelihood]]:
        return list(dict.fromkeys(map(type, self.likelihoods)))

    @property
    def traits(self) -> Traits:
        each = [Traits(), *(one.traits for one in self.likelihoods)]
        random, differentiable, pointwise, work = zip(*each, strict=True)
        return Traits(any(random), all(differentiable), all(pointwise), sum(work))

    @cached_property
    def series(self) -> dict[str, Series]:
        """By the name of its site."""
        found = {n: layers(s["fn"])[-1] for n, s in self.sites.items() if s["type"] == "sample"}
        return {name: series for name, series in found.items() if isinstance(series, Series)}

    @property
    def data(self) -> Observations | None:
        """The data whose times label the result."""
        if isinstance(self.request.data, Observations):
            return self.request.data
        return next((series.data for series in self.series.values()), None)

    @property
    def prepared(self) -> dict[str, Any]:
        return {g.name: g.prepared for g, *_ in self.calls if g.prepared is not None}

    @property
    def is_simulated_first(self) -> bool:
        """Whether a likelihood has arrays of its own, which it fills before sampling."""
        return any(call.given.prepared is not None for call in self.calls_of())

    @property
    def kept(self) -> dict[str, Labelled]:
        return {n + g.suffix: x for g, outcome, _ in self.calls for n, x in outcome.kept.items()}

    @property
    def failures(self) -> list[Any]:
        """For each solve, whether it failed."""
        return [call.outcome.failed for call in self.calls if call.outcome.failed is not None]


def run(model: Callable[..., Any], request: Request) -> ModelTrace:
    """Run a model on the request's data, or on nothing where there is none."""
    try:
        return _run(model, request)
    except ValueError as error:
        if "invalid total_count" not in str(error) or not isinstance(request.data, Observations):
            raise
        refusal = error
    # NumPyro refuses a number tested that is missing. Our own check knows where that is no fault.
    with numpyro.validation_enabled(False):
        trace = _run(model, request)
    if all(series.tested is None for series in trace.series.values()):
        raise refusal
    return trace


def _run(model: Callable[..., Any], request: Request) -> ModelTrace:
    trace = _run_once(model, request, [])
    # Late reports allow for a model's holidays, even where it names them after the series.
    missed = missed_calendars(trace.sites)
    return _run_once(model, request, missed) if missed else trace


def _run_once(model: Callable[..., Any], request: Request, calendars: list[Any]) -> ModelTrace:
    recorder = _Recorder()
    try:
        with asking(request), recorder as sites:
            foretell_calendars(calendars)
            model() if request.data is None else model(request.data)
    except (AssertionError, AttributeError, TypeError) as error:
        if recorder.lacked_key and not isinstance(error, EpijaxError):
            raise ModelError(
                "`numpyro.prng_key()` has no key while a model is fitted. Give the random "
                "quantity a site with `numpyro.sample`, or draw it afterwards with `ej.predict`."
            ) from error
        raise
    return ModelTrace(request, sites)


def ask(name: str, likelihood: Likelihood | None = None) -> Given:
    """Begin a call. It gets only its name where no run of ours can hear it."""
    if current_request().level is None:
        return Given(name)
    return send({"type": ASKING, "name": ASKING, "value": Given(name), "of": likelihood})["value"]


def tell(given: Given, outcome: Outcome, likelihood: Likelihood | None = None) -> None:
    """End a call. Inside the model's own `vmap` or `scan`, no array can leave by this way."""
    if (request := current_request()).level is not None:
        if request.nested:
            outcome = Outcome(failed=None if outcome.failed is None else False)
        send({"type": _TELLING, "name": _TELLING, "value": Call(given, outcome, likelihood)})


def assumption(text: str) -> None:
    """Record what a model takes for granted, such as the meaning of a series.

    Call it inside the model. The result keeps it as `attrs["assumption"]`, and the report and the
    command line show it.
    """
    tell(Given(""), Outcome(assumption=str(text)))


def is_latent(site: Mapping[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


class Setting(Messenger):
    """Gives each parameter `value_of(site, steps)` unless that is None, in `scan` and `cond` too.

    `steps` index the rows of the scans around the site.
    """

    def __init__(self, value_of: Callable[..., Any], scope: str = "", steps: Any = ()) -> None:
        super().__init__()
        self._value_of, self._scope, self._steps = value_of, scope, steps

    def process_message(self, site: dict[str, Any]) -> None:
        if site["type"] == "control_flow":
            named = send({"type": "name", "name": ASKING, "value": ()})["name"]
            scope = self._scope + named.removesuffix(ASKING)
            handle_inside(site, lambda *step: Setting(self._value_of, scope, self._steps + step))
        elif is_latent(site) and not left_control_flow(site):
            value = self._value_of(site | {"name": self._scope + site["name"]}, self._steps)
            site["value"] = site["value"] if value is None else value


def setting(values: Mapping[str, Any], convert: Callable[..., Any] = lambda _, x: x) -> Setting:
    """Gives each parameter in `values` its `convert(site, value)`."""

    def value_of(site: dict[str, Any], steps: tuple[Any, ...]) -> Any:
        value = values.get(site["name"])
        return None if value is None else convert(site, value[steps] if steps else value)

    return Setting(value_of)


class _Recorder(handlers.trace):
    """Answers each call's question, and keeps its outcome under a name of its own."""

    def __init__(self) -> None:
        super().__init__()
        self._named: set[tuple[bool, str]] = set()
        self._earlier: list[Likelihood] = []
        self.lacked_key = False

    def process_message(self, site: dict[str, Any]) -> None:
        if site["type"] == _TELLING:
            site.update(name=f"{site['name']} {len(self.trace)}", stop=True)
        elif site["type"] == ASKING:
            given = self._answer(site["value"].name, site["of"])
            site.update(value=given._replace(scope=site["name"].removesuffix(ASKING)), stop=True)

    def postprocess_message(self, site: dict[str, Any]) -> None:
        self.lacked_key |= site["type"] == "prng_key" and site["value"] is None
        if site["type"] in ("sample", "deterministic") and site["name"] in self.trace:
            raise ModelError(
                f"The model has the site `{site['name']}` twice. Rename one of them, or put each "
                "under a `numpyro.handlers.scope` of its own."
            )
        super().postprocess_message(site)

    def _answer(self, name: str, likelihood: Likelihood | None) -> Given:
        request, earlier, suffix, key = current_request(), tuple(self._earlier), "", None
        while name and (likelihood is None, name + suffix) in self._named:
            suffix = f"_{int(suffix[1:] or 1) + 1}"
        self._named.add((likelihood is None, name := name + suffix))
        if likelihood is not None:
            self._earlier.append(likelihood)
            if likelihood.traits.random:
                number = sum(other.traits.random for other in earlier)
                key = jax.random.fold_in(request.key, number) if number else request.key
            elif request.predicting:
                key = jax.random.fold_in(request.key, 2**31 + len(earlier))
        kept = {n.removesuffix(suffix): x for n, x in request.kept.items() if n.endswith(suffix)}
        return Given(name, suffix, "", key, request.prepared.get(name), kept, earlier)
