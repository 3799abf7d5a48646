"""Finding a model or a refiner: one that ships with the package by its name, or else a file."""

import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from ..errors import InputError
from ..runtime.files import PathLike

T = TypeVar("T")


def load(option: str, source: Any, names: Sequence[str], read: Callable[[PathLike], T]) -> T:
    """What `read` makes of the file that `source` names. `option` is for the message."""
    if isinstance(source, str) and source.lower() in names:
        return _shipped(source.lower(), read)
    if not isinstance(source, str | os.PathLike) or not os.path.exists(source):
        raise InputError(
            f"{option}: expected one of {', '.join(names)} or a file that exists, got {source}"
        )
    return read(source)


@functools.cache
def _shipped(name: str, read: Callable[[PathLike], Any]) -> Any:
    return read(Path(__file__).with_name("pretrained") / f"{name}.npz")
