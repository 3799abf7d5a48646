"""Every option of a reconstruction, checked. None means automatic."""

import dataclasses
import os
import re
from dataclasses import dataclass
from typing import Any

from .. import checks
from ..errors import InputError
from ..model import Model
from ..projectors import MEMORY, PATHS
from ..projectors.rays import KERNELS

METHODS = ("mars", "st", "ep", "fbp")
SOLVERS = ("fast", "lalm")
# These shape the operator, so a Reconstructor takes them once and not with each scan.
SET_UP = ("device", "operator", "kernel", "rays", "memory", "threads", "cache")


@dataclass(frozen=True)
class Settings:
    """`docs/api.md` explains each."""

    method: str = "mars"
    model: str | Model | None = None
    strength: float = 0.0
    paper: bool = False
    beta: float | None = None
    gamma: tuple[float, ...] | None = None
    solver: str = "fast"
    iterations: int | None = None
    cutoff: float | None = None
    lower: float | None = None
    upper: float | None = None
    water: float | None = None
    scale: float | None = None
    noise: float | None = None
    noise_growth: float | None = None
    margin: int | None = None
    device: str = "auto"
    operator: Any = None
    kernel: str = "line"
    rays: int | None = None
    memory: float = MEMORY
    threads: int | None = None
    cache: bool = True

    def __post_init__(self) -> None:
        for name, check in _CHECKS.items():
            if (value := getattr(self, name)) is not None:
                checks.assign(self, **{name: check(name, value)})
        if self.method == "mars" and self.model == "st":
            checks.assign(self, method="st")
        for name in {"ep": ("model", "gamma"), "fbp": ("model", "gamma", "beta")}.get(
            self.method, ()
        ):
            if getattr(self, name) is not None:
                raise InputError(
                    f"{name}: method {self.method} has none; leave it out, or use mars"
                )
        if self.upper is not None and self.upper < (self.lower or 0):
            raise InputError(f"upper: expected at least {self.lower or 0:g}, got {self.upper:g}")

    def replace(self, **options: Any) -> "Settings":
        """With each option that is not None put in."""
        checks.known_names("option", options, [field.name for field in dataclasses.fields(self)])
        options = {name: value for name, value in options.items() if value is not None}
        if options.get("method", self.method) != self.method:  # these belong to the old method
            options = {"model": None, "beta": None, "gamma": None} | options
        elif "model" in options and self.method == "st":
            options = {"method": "mars"} | options
        return dataclasses.replace(self, **options)

    def as_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def _positive(name: str, value: Any) -> float:
    return checks.number(name, value, positive=True)


def _flag(name: str, value: Any) -> bool:
    return bool(checks.integer(name, value, 0, 1))


def _bound(name: str, value: Any) -> float:
    unbounded = float("-inf" if name == "lower" else "inf")
    return unbounded if str(value) == str(unbounded) else checks.number(name, value)


def _device(name: str, value: Any) -> str:
    if isinstance(value, str) and re.fullmatch(r"cuda:\d{1,3}", value):
        return value
    return checks.choice(name, value, ("auto", "cpu", "cuda"))


_CHECKS: dict[str, Any] = {
    "method": lambda name, value: checks.choice(name, value, METHODS),
    "model": lambda _, value: os.fspath(value) if isinstance(value, os.PathLike) else value,
    "strength": lambda name, value: checks.number(name, value, -10, 10),
    "paper": _flag,
    "beta": lambda name, value: checks.number(name, value, 0, 1e15),
    "gamma": lambda name, value: tuple(
        checks.number(name, item, 0, 1e9) for item in checks.array(name, value, float).ravel()
    ),
    "solver": lambda name, value: checks.choice(name, value, SOLVERS),
    "iterations": lambda name, value: checks.integer(name, value, 0),
    "cutoff": _positive,
    "lower": _bound,
    "upper": _bound,
    "water": _positive,
    "scale": _positive,
    "noise": lambda name, value: checks.number(name, value, 0),
    "noise_growth": lambda name, value: checks.number(name, value, 0),
    "margin": lambda name, value: checks.integer(name, value, 0),
    "device": _device,
    "operator": lambda name, v: checks.choice(name, v, PATHS) if isinstance(v, str) else v,
    "kernel": lambda name, value: checks.choice(name, value, KERNELS),
    "rays": lambda name, value: checks.integer(name, value, 1, 16),
    "memory": lambda name, value: checks.number(name, value, 0),
    "threads": checks.integer,
    "cache": _flag,
}
