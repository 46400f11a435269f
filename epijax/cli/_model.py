"""The MODEL argument, and the flags that change its settings and priors."""

import argparse
import ast
import functools
import inspect
import os
import re
import runpy
import sys
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import epijax as ej
from epijax.cli._data import _pair

DELAY_FILE = "delay.nc"
_DELAYS = ("delay", "generation")  # the settings of ready-made models that are delays


def add_model_arguments(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    parser.add_argument(
        "model" if required else "--model",
        metavar="MODEL",
        help="a ready-made model (see `epijax models`), or file.py:function",
    )
    add_setting_arguments(parser)


def add_setting_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("changing the model", "Each flag can be repeated.")
    for flag, metavar, help in (
        ("--set", "NAME=VALUE", "a setting of a ready-made model, such as population=763"),
        ("--prior", "NAME=DIST", "a NumPyro distribution, such as 'beta=LogNormal(0, 0.5)'"),
        ("--fix", "NAME=VALUE", "hold a parameter at a value"),
    ):
        group.add_argument(
            flag, action="append", default=[], type=_pair, metavar=metavar, help=help
        )


def load_model(args: argparse.Namespace) -> Callable[..., Any]:
    for flags, pairs in (("--prior and --fix", args.prior + args.fix), ("--set", args.set)):
        for name, count in Counter(name for name, _ in pairs).items():
            if count > 1:
                raise ej.ModelError(f"`{name}` is given twice by {flags}. Keep one.")
    priors = {name: _distribution(name, text) for name, text in args.prior}
    priors |= {name: _number(name, text) for name, text in args.fix}
    settings = {name: _setting(name, text) for name, text in args.set}
    if model_file(args.model):
        if settings:
            raise ej.ModelError("--set is for ready-made models. Change your file, or use --fix.")
        return _with_priors(_from_file(args.model), priors)
    name, make = args.model, ready_made(args.model)
    offered = inspect.signature(make).parameters
    for setting in settings.keys() - (offered.keys() - {"priors"}):
        valid = [name for name in offered if name != "priors"]
        raise ej.ModelError.unknown(f"`{name}` has no setting", setting, "settings", valid)
    for setting, parameter in offered.items():
        if parameter.default is parameter.empty and setting not in settings:
            raise ej.ModelError(f"`{name}` needs --set {setting}=VALUE.")
    if "priors" in offered:
        return make(**settings, priors=priors)
    return _with_priors(make(**settings), priors)


def check_fitted_model(args: argparse.Namespace, result: Any, model: Any, data: Any = None) -> None:
    """Refuse a model that is not that of a stored fit, as far as the fit can tell."""
    try:
        ej.check_model(result, model, data)
    except ej.ModelError as error:
        command = result.attrs.get("command")
        raise ej.ModelError(
            f"{args.model} does not match this fit. {error} Give the model with the same "
            "--set, --prior and --fix" + (f" as in: {command}" if command else ".")
        ) from None


def ready_made(name: str) -> Callable[..., Any]:
    if name.replace("-", "_") not in ej.models.__all__:
        place = "Give your own model as file.py:function. There is no ready-made model"
        raise ej.ModelError.unknown(place, name, "ready-made models", ej.models.__all__)
    return getattr(ej.models, name.replace("-", "_"))


def model_file(spec: str) -> Path | None:
    """The file that MODEL names, if it names one."""
    return Path(_split(spec)[0]).expanduser() if ":" in spec or spec.endswith(".py") else None


def _split(spec: str) -> list[str]:
    return [spec, "model"] if spec.endswith(".py") else spec.rsplit(":", 1)


def _from_file(spec: str) -> Callable[..., Any]:
    file, function = _split(spec)
    path = Path(file).expanduser()
    path.open("rb").close()  # the system's own message for a missing file
    # As under `python file.py`, it can import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    defined = runpy.run_path(str(path), run_name="epijax_model")
    if not callable(defined.get(function)):
        own = [n for n, f in defined.items() if getattr(f, "__module__", "") == "epijax_model"]
        raise ej.ModelError.unknown(f"{file} has no function", function, "functions", own)
    try:
        inspect.signature(defined[function]).bind(None)
    except TypeError:
        raise ej.ModelError(
            f"`{function}` in {file} must take the data alone: def {function}(data)."
        ) from None
    return defined[function]


def _with_priors(model: Callable[..., Any], priors: Mapping[str, Any]) -> Callable[..., Any]:
    """The model with other priors at some sites. A number fixes its site."""
    if not priors:
        return model
    import jax.numpy as jnp
    from numpyro.distributions import Distribution
    from numpyro.primitives import Messenger

    class Replace(Messenger):
        def __init__(self) -> None:
            super().__init__()
            self.parameters: list[str] = []

        def process_message(self, site: dict[str, Any]) -> None:
            if site["type"] != "sample" or site["is_observed"]:
                return
            self.parameters.append(site["name"])
            prior, old = priors.get(site["name"]), site["fn"]
            if isinstance(prior, Distribution):
                site["fn"] = prior.expand(old.shape()[: len(old.shape()) - prior.event_dim])
                site["fn"] = site["fn"].to_event(old.event_dim - prior.event_dim)
            elif prior is not None:
                value = jnp.broadcast_to(jnp.asarray(prior, float), old.shape())
                site.update(type="deterministic", value=value)

    @functools.wraps(model)
    def changed(data: Any) -> None:
        replace = Replace()
        with replace:
            model(data)
        for name in priors.keys() - set(replace.parameters):
            raise ej.ModelError.unknown(
                "The model has no parameter", name, "parameters", replace.parameters
            )

    return changed


def _setting(name: str, text: str) -> Any:
    """Only a delay can be a folder, so that a series may have a folder's name."""
    value = _literal(text)
    return _delay(text) if name in _DELAYS and isinstance(value, str) else value


def _literal(text: str) -> Any:
    """A number, list or delay where the text is one: `5`, `2020-03-01,2020-04-01`, `gamma(5,2)`."""
    if re.match(r"\s*[A-Za-z.]+\(", text) or re.search(r"\.nc\s*(\+|$)", text):
        return _delay(text)
    if re.match(r"\d{4}-\d\d-\d\d", text):
        return text.split(",") if "," in text else text
    try:
        return ast.literal_eval(text)
    except (SyntaxError, ValueError):
        return text


def _delay(text: str) -> Any:
    # A plus sign between brackets belongs to a number.
    terms = [text] if _is_stored_delay(text) else re.split(r"\+(?![^(]*\))", text)
    first, *others = (_one_delay(term.strip(), text) for term in terms)
    return sum(others, first)


def _is_stored_delay(text: str) -> bool:
    path = Path(text).expanduser()
    return os.path.isfile(path / DELAY_FILE) or text.endswith(".nc") and os.path.isfile(path)


def _one_delay(term: str, text: str) -> Any:
    if term.endswith(".nc") or _is_stored_delay(term):
        path = Path(term).expanduser()
        result = ej.load(path / DELAY_FILE if path.is_dir() else path)
        if "delay_family" not in result.attrs:
            raise ej.ModelError(f"{term} holds no delay. Give the {DELAY_FILE} of `epijax delay`.")
        return ej.Delay.from_fit(result)
    families = ("gamma", "lognormal", "weibull", "normal", "uniform", "erlang")
    found = re.fullmatch(r"(?:ej\.)?(?:Delay\.)?(\w+)\(([^()]*)\)", term)
    numbers = _literal(found[2].strip()) if found else None
    if not (
        found
        and isinstance(numbers, tuple)
        and [type(x) in (int, float) for x in numbers] == [True] * 2
    ):
        raise ej.ModelError(
            f"The delay {text!r} cannot be read. Write its mean and sd, as in 'gamma(5, 2)' or "
            f"'lognormal(5.5, 2.4) + gamma(2, 1)', or name the {DELAY_FILE} of `epijax delay`."
        )
    if found[1].lower() not in families:
        raise ej.ModelError.unknown("There is no delay", found[1], "delays", families)
    return getattr(ej.Delay, found[1].lower())(*numbers)


def _number(name: str, text: str) -> Any:
    import numpy as np

    try:
        value = np.asarray(_literal(text), float)
    except (TypeError, ValueError):
        raise ej.ModelError(f"--fix {name}= needs a number, not {text!r}.") from None
    return value if value.ndim else float(value)


def _distribution(name: str, text: str) -> Any:
    import numpy as np
    import numpyro.distributions as dist

    def value(node: ast.expr) -> Any:
        return np.asarray(ast.literal_eval(node), float)

    example = f"Write it as --prior '{name}=LogNormal(0, 0.5)', with plain numbers."
    try:
        call = ast.parse(text.strip().removeprefix("dist."), mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError("it is no call")
        given = [value(a) for a in call.args], {str(k.arg): value(k.value) for k in call.keywords}
    except (SyntaxError, TypeError, ValueError):
        raise ej.ModelError(f"The prior {text!r} cannot be read. {example}") from None
    known = [kind for kind in dist.__all__ if kind[0].isupper()]
    if call.func.id not in known:
        raise ej.ModelError.unknown(
            "NumPyro has no distribution", call.func.id, "distributions", known
        )
    try:
        return getattr(dist, call.func.id)(*given[0], **given[1])
    except (TypeError, ValueError) as error:
        raise ej.ModelError(f"The prior {text!r} is invalid: {error} {example}") from None
