"""From `fit`'s `device` argument to JAX's devices."""

import functools
from collections import Counter
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ParamSpec, TypeVar

import jax

from epijax.runtime._cores import usable_cores
from epijax.runtime._errors import EpijaxError, listing
from epijax.runtime._private import default_device

P = ParamSpec("P")
T = TypeVar("T")

_MOST_HALVINGS = 10  # of the memory that is used, by when most programs have a single lane
_halvings = Counter[Any]()
# A core gets through so many numbers in the time that a GPU takes over any operation at all.
_NUMBERS_A_CORE = 256


def find_devices(device: Any) -> tuple[Any, ...]:
    """The devices that a name, a device or a list of those means. None is the CPU."""
    if device is None:
        chosen = default_device()
        return (_cpu(),) if chosen is None else find_devices(chosen)[:1]
    if isinstance(device, jax.Device):
        return (device,)
    if isinstance(device, str):
        return _named(device)
    if isinstance(device, list | tuple) and device:
        found = tuple(dict.fromkeys(each for one in device for each in find_devices(one)))
        if len({each.platform for each in found}) > 1:
            raise EpijaxError(f"The devices {listing(found)} are of different kinds. Choose one.")
        return found
    raise EpijaxError(f'`device` must be a name such as "gpu", or JAX devices, not {device!r}.')


def current_device() -> Any:
    """Where JAX would now compute."""
    return find_devices(default_device() or jax.local_devices()[0])[0]


def describe_devices(devices: tuple[Any, ...]) -> str:
    """Such as "cpu:0", or "gpu:0, gpu:1 (NVIDIA L4)"."""
    names = ", ".join(f"{each.platform}:{each.id}" for each in devices)
    return names if devices[0].platform == "cpu" else f"{names} ({devices[0].device_kind})"


def is_accelerator(device: Any) -> bool:
    return device.platform != "cpu"


def is_filled_by(lanes: int, width: float) -> bool:
    """Whether the current device is an accelerator, and beats the host's cores at this work.

    In each of the `lanes`, an operation gives `width` numbers.
    """
    enough = _NUMBERS_A_CORE * min(lanes, usable_cores())
    return is_accelerator(current_device()) and lanes * width >= enough


def on_host() -> AbstractContextManager[Any]:
    return placed_on(host_for(current_device()))


def memory_of(device: Any) -> int:
    """The bytes that programs are sized for. Where the device does not say, a small GPU's."""
    return _whole_memory(device) >> _halvings[device]


def use_less_memory(device: Any) -> bool:
    """After it has run out, as when other programs share it. False once that cannot help."""
    _halvings[device] += 2
    if _halvings[device] > _MOST_HALVINGS:
        _halvings[device] = 0
    return _halvings[device] > 0


def placement() -> Hashable:
    """All of the current device that compiled code depends on."""
    device = current_device()
    return device, is_accelerator(device) and memory_of(device)


@functools.cache
def _whole_memory(device: Any) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", 2**32)


def host_for(device: Any) -> Any:
    """Where to do the small steps around the work of this device."""
    return device if device.platform == "cpu" else _cpu()


def placed_on(device: Any) -> AbstractContextManager[Any]:
    """Make it this thread's default device."""
    usual = default_device() or jax.local_devices()[0]
    # Compiled code is kept by device, and is shared with `find_map` only under the same setting.
    return nullcontext() if device == usual else jax.default_device(device)


def on_cpu(function: Callable[P, T]) -> Callable[P, T]:
    """For long chains of small steps, which a GPU would slow. `jax.default_device` overrules it."""

    @functools.wraps(function)
    def placed(*arguments: P.args, **options: P.kwargs) -> T:
        with placed_on(find_devices(None)[0]):
            return function(*arguments, **options)

    return placed


def _cpu() -> Any:
    return (_of_kind("cpu") or jax.local_devices())[0]


def _of_kind(kind: str) -> list[Any]:
    try:
        return jax.local_devices(backend=kind) if kind else []
    except RuntimeError:
        return []


def _named(name: str) -> tuple[Any, ...]:
    kind, numbered, number = name.strip().lower().partition(":")
    found = _of_kind(kind)
    if numbered:
        found = [each for each in found if str(each.id) == number]
    if not found:
        there = dict.fromkeys([*_of_kind("cpu"), *jax.local_devices()])
        hint = " For an NVIDIA GPU, install epijax with its `cuda` extra."
        raise EpijaxError(
            f"JAX has no device `{name}` here; it has "
            f"{listing(f'{each.platform}:{each.id}' for each in there)}."
            + (hint if kind in ("gpu", "cuda") else "")
        )
    return tuple(found[:1] if kind == "cpu" else found)
