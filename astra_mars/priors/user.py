"""A user's penalty, with its answers checked. It is given NumPy arrays on any device."""

from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..runtime.device import Array, namespace, to_host

_DIVERGED = 1e9  # a million times the main material


class UserPenalty:
    """`penalty` times `gain`, for unknowns of the kind and shape of `like`."""

    def __init__(self, penalty: Any, like: Array, gain: float = 1.0) -> None:
        if missing := [n for n in ("curvature", "update", "gradient") if not hasattr(penalty, n)]:
            raise InputError(
                f"prior: expected it to return a Penalty, got {type(penalty).__name__}, which has "
                f"no {' or '.join(missing)}"
            )
        self._penalty, self._gain = penalty, gain
        self._xp, self._shape = namespace(like), tuple(like.shape)
        curvature = checks.array("prior: the penalty's curvature", penalty.curvature)
        if curvature.ndim == 0:
            curvature = np.broadcast_to(curvature, self._shape)
        self.curvature = self._image("curvature", curvature)
        if (least := float(self._xp.min(self.curvature))) < 0:
            raise InputError(f"prior: expected a curvature of 0 or more, got {least / gain:g}")

    def update(self, image: Array) -> tuple[float, Array]:
        answer = self._penalty.update(to_host(image).copy())
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise InputError(
                f"prior: expected update to return (value, gradient), got {type(answer).__name__}"
            )
        try:
            value = checks.number("prior: the penalty's value", answer[0])
            return self._gain * value, self._image("gradient", answer[1])
        except InputError as error:
            if np.abs(to_host(image)).max() < _DIVERGED:
                raise
            raise InputError(
                f"{error}; the image has blown up, as it does if the curvature is below the "
                "penalty's Hessian"
            ) from None

    def gradient(self, image: Array) -> Array:
        return self._image("gradient", self._penalty.gradient(to_host(image).copy()))

    def _image(self, name: str, value: Any) -> Array:
        values = checks.array(f"prior: the penalty's {name}", value)
        if values.shape != self._shape:
            raise InputError(
                f"prior: expected a {name} of the certainty's shape, {self._shape}, "
                f"got {values.shape}"
            )
        return self._xp.asarray(values * np.float32(self._gain))
