"""Coercion of users' values. Each check returns a clean value or raises an InputError."""

import difflib
import math
import reprlib
from collections.abc import Collection
from typing import Any

import numpy as np

from .errors import InputError


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, positive: bool = False
) -> float:
    """A finite number from `low` to `high`."""
    try:
        result = float(np.asarray(value).item())
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name}: expected a number, got {_show(value)}") from None
    if not math.isfinite(result) or (positive and result <= 0):
        kind = "positive" if positive else "finite"
        raise InputError(f"{name}: expected a {kind} number, got {result:g}")
    if not low <= result <= high:
        span = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name}: expected a number {span}, got {result:g}")
    return result


def integer(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """A whole number from `low` to `high`."""
    result = number(name, value, low, high)
    if not result.is_integer():
        raise InputError(f"{name}: expected a whole number, got {result:g}")
    return int(result)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """One of `choices`."""
    if isinstance(value, str) and value in choices:
        return str(value)
    raise InputError(f"{name}: expected one of {', '.join(choices)}; got {_show(value)}")


def known_names(kind: str, names: Collection[str], known: Collection[str]) -> None:
    """Refuse a name that is not known, and suggest the nearest one that is."""
    lower = {name.lower(): name for name in known}
    for name in names:
        if name not in known:
            near = difflib.get_close_matches(str(name).lower(), lower, n=1)
            cure = f"did you mean {lower[near[0]]}?" if near else f"known: {', '.join(known)}"
            raise InputError(f"unknown {kind} {name!a}; {cure}")


def array(name: str, value: Any, dtype: type = np.float32, *, finite: bool = True) -> np.ndarray:
    """A read-only, C-ordered copy of real numbers. Masked entries become NaN."""
    try:
        given = np.asanyarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{name}: expected an array of numbers, got {_show(value)}") from None
    if given.dtype.kind not in "biuf":
        raise InputError(f"{name}: expected real numbers, got values of type {given.dtype}")
    with np.errstate(over="ignore"):
        result: np.ndarray = np.array(given, dtype=dtype, order="C")
    if np.ma.is_masked(given):
        result[np.ma.getmaskarray(given)] = np.nan
    if finite and (bad := np.count_nonzero(~np.isfinite(result))):
        raise InputError(f"{name}: expected finite numbers, got {bad} that are NaN or infinite")
    result.flags.writeable = False
    return result


def image(name: str, value: Any, size: tuple[int, ...]) -> np.ndarray:
    """A finite float32 image of the given size."""
    values = array(name, value)
    if values.shape not in (size, (1, *size)):
        raise InputError(f"{name}: expected an image of shape {size}, got {values.shape}")
    return values.reshape(size)


def per_layer(name: str, value: Any, layers: int) -> tuple[float, ...]:
    """One number of 0 or more for each layer."""
    values = array(name, value, np.float64).ravel()
    if len(values) != layers:
        raise InputError(f"{name}: expected {layers} values, one for each layer, got {len(values)}")
    return tuple(number(name, item, 0) for item in values)


def assign(frozen: object, **values: Any) -> None:
    """Store checked values in a frozen dataclass, from its `__post_init__`."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def _show(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size > 1:
        return f"an array of shape {value.shape}"
    return reprlib.repr(value)
