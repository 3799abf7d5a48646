"""What identifies a volume's work: the options as given, and the readings as stored.

Nothing that the package finds or corrects is in a key, so a better correction leaves keys alone.
So does a new option or field, for as long as it is at its default.
"""

import contextlib
import dataclasses
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..core.corrections import CORRECTIONS
from ..core.options import DEFAULTS, Given
from ..errors import InputError
from ..io.arrays import Lazy
from ..model import load_model
from ..model.refiner import load_refiner
from ..pipeline.blocks import Block
from ..pipeline.inputs import Inputs
from ..priors.user import UserPenalty
from ..projectors.protocol import MatrixOperator

_HARMLESS = ("threads", "cache", "validate")  # options that do not change the image
_LENGTH = 20  # hexadecimal digits of a key


class Keys:
    """The keys of one job. They go by content, so a file may be copied, touched or repaired."""

    def __init__(self, source: Inputs) -> None:
        self._source = source
        self._rows: dict[int, str | None] = {}  # blocks overlap, and a row is hashed only once

    def job(self, given: Given) -> str:
        """Stands for all that shapes a slice, but for its own readings."""
        stack, chosen = self._source.stack, self._source.chosen
        geometry = stack.geometry
        options = {
            name: value
            for name, value in given.items()
            if name not in _HARMLESS and not _is_default(value, DEFAULTS[name])
        }
        if given.get("skip") == CORRECTIONS:  # a later release may have more of them
            options["skip"] = "all"
        if "model" in given:
            options["model"] = dataclasses.replace(load_model(given["model"]), record={})
        if "refiner" in given:
            options["refiner"] = dataclasses.replace(load_refiner(given["refiner"]), record={})
        # A user's own operator and prior are known by what they do.
        if not isinstance(given.get("operator", ""), str):
            probe = np.random.RandomState(0).random(geometry.size).astype(np.float32)
            own = MatrixOperator(given["operator"], geometry.size, geometry.shape)
            options["operator"] = own.forward(probe)
        if "prior" in given:
            slab = geometry.is_cone or given.get("dimensions") == 3
            options["prior"] = _behaviour(given["prior"], (8,) * slab + geometry.size)
        grid = geometry.size, geometry.pixel, chosen.start, chosen.stop, chosen.step
        return digest([options, stack.stated, len(stack), grid])

    def block(self, block: Block) -> str:
        """Stands for one block's readings and starting images."""
        started = [] if self._source.init is None else block.solved
        starts = [self._start(number) for number in started if number in self._source.chosen]
        return digest([[self._row(row) for row in block.rows], starts])

    def _start(self, number: int) -> np.ndarray | None:
        with contextlib.suppress(InputError):  # that fails one slice, and not its whole block
            return self._source.start(number)
        return None

    def _row(self, row: int) -> str | None:
        if row not in self._rows:
            try:
                self._rows[row] = digest(self._source.stack.stored(row))
            except (InputError, IndexError):  # damaged, or past the end
                self._rows[row] = None
        return self._rows[row]


def _behaviour(prior: Any, shape: tuple[int, ...]) -> list[Any]:
    """A penalty's answers to images whose detail runs from far below the noise to far above."""
    random = np.random.RandomState(0)
    certainty = np.float32(np.exp(random.uniform(-2, 3, shape)))
    penalty = UserPenalty(prior(certainty.copy()), certainty)
    answers = [digest(penalty.curvature)]
    for size in (1, 30, 1000):
        image = np.float32(random.lognormal(0, 1, shape) * size + 1000 * (size < 1000))
        answers.append(digest(penalty.update(image)))
    return answers


def digest(value: Any) -> str:
    """A hash of any nest of values. Fields at their defaults and entries of None are left out."""
    if dataclasses.is_dataclass(value):
        fields = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        value = {field.name: v for field, v in fields if not _is_default(v, field.default)}
    if isinstance(value, Mapping):
        value = [(name, value[name]) for name in sorted(value) if value[name] is not None]
    if isinstance(value, Lazy):
        value = value.read()
    if isinstance(value, list | tuple):
        content = ",".join(map(digest, value)).encode()
    elif isinstance(value, Path):
        content = value.read_bytes()
    elif (value := np.asarray(value)).ndim:
        content = f"{value.shape}{value.dtype.str}".encode() + value.tobytes()
    else:
        value = value.item()
        content = repr(float(value) if isinstance(value, int) else value).encode()  # 4 is 4.0
    return hashlib.sha256(content).hexdigest()[:_LENGTH]


def _is_default(value: Any, default: Any) -> bool:
    return isinstance(value, type(default)) and value == default
