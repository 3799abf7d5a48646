"""What is learned: the MARS model with its layers and its file, and the refiner."""

from collections.abc import Mapping
from typing import Any

from . import refiner
from .file import PRETRAINED, Model, load_model

__all__ = ["PRETRAINED", "Model", "load_model", "own_files"]


def own_files(options: Mapping[str, Any]) -> list[str]:
    """The files that the options `model` and `refiner` name, which no output may overwrite."""
    shipped = *PRETRAINED, *refiner.PRETRAINED
    given = options.get("model"), options.get("refiner")
    return [name for name in given if isinstance(name, str) and name.lower() not in shipped]
