"""What was corrected in the blocks of a scan, and how well they fit: summed, and said once."""

import collections
import warnings
from collections.abc import Container, Mapping

import numpy as np

from ..core.corrections import CORRECTIONS, in_words
from ..core.geometry import Geometry
from ..core.options import Given
from ..errors import MarsWarning
from ..readings.weights import FLOOR
from ..solvers.robust import RobustFit

_FAR = 3.0, 8.0  # times the noise; the second if that is mostly the grid's, which is less sure
SETTLED = 20  # iterations, before which a misfit may be only the start's


class Summary(dict[str, int]):
    """Counts by the name of the correction. Blocks overlap, so each row's are kept too.

    Attributes:
        misfit: the worst block's residual over its noise, if that is far too much; else 0.
        shift: the most that a block's residual shows the views to be out of place, in cells.
    """

    def __init__(
        self,
        rows: Mapping[int, Mapping[str, int]] | None = None,
        misfit: float = 0.0,
        shift: float = 0.0,
    ) -> None:
        super().__init__()
        self.rows: dict[int, collections.Counter[str]] = {}
        self.misfit, self.shift = misfit, shift
        self._said: set[str] = set()
        self._take(rows or {})

    def add(self, other: Mapping[str, int], wanted: Container[int] | None = None) -> None:
        """Take in a block's `corrections`, of all its rows or of those that are wanted."""
        if isinstance(other, Summary):
            self._take({k: n for k, n in other.rows.items() if wanted is None or k in wanted})
            self.misfit = max(self.misfit, other.misfit)
            self.shift = max(self.shift, other.shift)

    def review(self, fit: RobustFit, settings: Given, pixel: float) -> None:
        """Take in how the fit of a block stands."""
        grid = (FLOOR * settings["scale"] * pixel) ** 2
        far = np.interp(grid / (grid + settings["noise"] ** 2), (0, 1), _FAR)
        self.misfit = misfit if (misfit := fit.misfit()) > far else 0.0
        outliers = fit.outliers().tolist()
        self._take({k: {"outliers": n} for k, n in zip(self.rows, outliers, strict=True)})

    def say(self, geometry: Geometry) -> None:
        """Warn of what has not been said yet."""
        messages = {}
        if self:
            touched = sum(map(bool, self.rows.values()))
            rows = f" in {touched} {geometry.layer}s" if touched > 1 else ""
            messages["counts"] = (
                f"corrected{rows}: {in_words(self)}; --skip {','.join(self)} turns that off"
            )
        if "saturation" in self:
            messages["counts"] += (
                ". Saturation hides the beam's intensity: if the flat was saturated too, "
                "attenuation reads low, and only a shorter exposure cures that"
            )
        if self.misfit:
            messages["misfit"] = (
                f"the misfit is {self.misfit:.0f} times the noise, so the image does not explain "
                "the projections and may be wrong. Check the angles first (their range, unit, "
                "order and direction); then the axis, the beam's geometry, the flat, whether the "
                "object moved or the beam hardens, and any mask or bound (lower, upper)"
            )
            if geometry.aspect != 1:
                messages["misfit"] += ". Most of ASTRA's kernels simulate oblong pixels wrongly"
        if self.shift and geometry.beam != "fan-curved":
            messages["shift"] = (
                f"the residual shows views that are about {self.shift:.1g} detector pixels out of "
                "place: the object may have moved, or the geometry be wrong; --align fits both"
            )
        for kind in sorted(messages.keys() - self._said):
            self._said.add(kind)
            warnings.warn(messages[kind], MarsWarning, stacklevel=3)

    def _take(self, rows: Mapping[int, Mapping[str, int]]) -> None:
        """Each row's highest counts, so that nothing depends on which block ended first."""
        total = collections.Counter(self)
        for row, counts in rows.items():
            known = self.rows.setdefault(row, collections.Counter())
            more = collections.Counter(counts) - known
            known += more
            total += more
        self.clear()
        self.update({name: total[name] for name in CORRECTIONS if total[name]})
