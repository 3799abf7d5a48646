"""What the blocks of a scan put right, and how well they fit: summed, and said once."""

import collections
import warnings
from collections.abc import Container, Mapping

from ..core.corrections import CORRECTIONS, in_words
from ..core.geometry import Geometry
from ..errors import MarsWarning

_FAR = 4.0  # times the noise
SETTLED = 20  # iterations, before which a misfit may be only the start's


class Findings(dict[str, int]):
    """Counts by the name of the correction. Blocks overlap, so each row's are kept too.

    Attributes:
        misfit: the worst block's residual over its noise.
    """

    def __init__(
        self, rows: Mapping[int, Mapping[str, int]] | None = None, misfit: float = 0.0
    ) -> None:
        super().__init__()
        self.rows: dict[int, Mapping[str, int]] = {}
        self.misfit = misfit
        self._said: set[str] = set()
        self._take(rows or {})

    def add(self, other: Mapping[str, int], wanted: Container[int] | None = None) -> None:
        """Take in a block's `corrections`, of all its rows or of those that are wanted."""
        if isinstance(other, Findings):
            self._take({k: n for k, n in other.rows.items() if wanted is None or k in wanted})
            self.misfit = max(self.misfit, other.misfit)

    def say(self, geometry: Geometry) -> None:
        """Warn of what has not been said yet."""
        messages = {}
        if self:
            rows = (
                f" in {len(self.rows)} {'rows' if geometry.is_cone else 'slices'}"
                if len(self.rows) > 1
                else ""
            )
            messages["counts"] = (
                f"put right{rows}: {in_words(self)}; --skip {','.join(self)} turns that off"
            )
        if "saturation" in self:
            messages["counts"] += (
                ". Saturation hides the level of the beam: if the flat was saturated too, "
                "attenuation reads low, and only a shorter exposure cures that"
            )
        if self.misfit > _FAR:
            messages["misfit"] = (
                f"the misfit is {self.misfit:.0f} times the noise, so no image explains these "
                "readings, and this one may be wrong. Check the angles first (their range, unit, "
                "order and direction); then the axis, the beam's geometry, the flat, whether the "
                "object moved or the beam hardens, and any mask or bound (lower, upper)"
            )
            if geometry.aspect != 1:
                messages["misfit"] += ". Most of ASTRA's kernels simulate oblong pixels wrongly"
        for kind in sorted(messages.keys() - self._said):
            self._said.add(kind)
            warnings.warn(messages[kind], MarsWarning, stacklevel=3)

    def _take(self, rows: Mapping[int, Mapping[str, int]]) -> None:
        new = {row: counts for row, counts in rows.items() if counts and row not in self.rows}
        self.rows |= new
        total = sum(map(collections.Counter, new.values()), collections.Counter(self))
        self.clear()  # the order must not depend on which block ended first
        self.update({name: total[name] for name in CORRECTIONS if total[name]})
