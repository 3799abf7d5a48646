"""What a reconstruction gives back."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .geometry import Geometry


class Step(NamedTuple):
    """One iteration of a solver."""

    iteration: int  # from 1
    cost: float  # at the image where the iteration took its gradient
    change: float  # the size of the step, as a share of the size of the image
    seconds: float  # spent in the solver so far


class _Errors(NamedTuple):
    views: int  # that were left out
    error: float  # root mean square, in line integrals; their own noise is part of it
    fbp_error: float  # the same for FBP, not clipped at 0


class Validation(_Errors):
    """How far the projections of an image miss views that it was made without.

    Attributes:
        unrefined_error: `error` before the refiner; None if the image was not refined. It is no
            item of the tuple, which programs may unpack into three.
    """

    unrefined_error: float | None = None

    def __str__(self) -> str:
        before = self.unrefined_error
        unrefined = "" if before is None else f" ({before:.4g} without the refiner)"
        return (
            f"the RMS error on {self.views} views left out is {self.error:.4g}{unrefined}, "
            f"and FBP's is {self.fbp_error:.4g}"
        )


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """An image and how it was made.

    Attributes:
        image: float32 attenuation per unit length of the geometry, row 0 on top.
        settings: every option as it was chosen; `reconstruct(scan, **settings)` repeats the image.
        history: one `Step` for each iteration.
        stopped: "converged", "iterations", "callback", "budget", or "direct" for FBP.
        corrections: how much was put right, by the name of the correction; empty for a clean scan.
        validation: what `validate` found, or None.
    """

    image: np.ndarray = field(repr=False)
    geometry: Geometry = field(repr=False)
    settings: dict[str, Any]
    history: tuple[Step, ...] = field(repr=False)
    stopped: str
    corrections: dict[str, int] = field(default_factory=dict)
    validation: Validation | None = None

    @property
    def hu(self) -> np.ndarray:
        """The image in Hounsfield units, by `settings["water"]`."""
        return to_hu(self.image, self.settings["water"])


def with_earlier(result: Reconstruction, corrections: Mapping[str, int]) -> Reconstruction:
    """The result, also counting what was put right as its file was read."""
    return replace(result, corrections=dict(Counter(corrections) + Counter(result.corrections)))


def to_hu(attenuation: np.ndarray, water: float) -> np.ndarray:
    return 1000 * (attenuation / np.float32(water) - 1)


def from_hu(hu: np.ndarray, water: float) -> np.ndarray:
    return np.float32(water) * (1 + np.asarray(hu, np.float32) / 1000)
