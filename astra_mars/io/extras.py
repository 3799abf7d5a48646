"""Packages that only some formats need."""

import importlib
from types import ModuleType

from ..errors import InputError


def require(package: str, extra: str, path: object) -> ModuleType:
    """The package, or a refusal of `path` that says how to install it."""
    try:
        return importlib.import_module(package)
    except ImportError:
        raise InputError(
            f"{path}: this format needs the package {package}: pip install 'astra-mars[{extra}]'"
        ) from None
