"""The corrections that are made to each detector row before an image is, in their order.

Each leaves the readings as they are unless its fault stands plainly above the noise.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..core.corrections import CORRECTIONS
from ..core.geometry import Geometry
from ..core.scan import Scan
from ..readings.air import bands
from ..readings.sweep import Sweep
from .bad_views import find_bad_views
from .beam_level import find_levels, flicker, levelled
from .dead_pixels import find_faults
from .panel_gains import standing
from .rings import ARC, sector_means, stripe_sizes, unfiltered
from .saturation import find_saturated
from .zingers import find_zingers

_QUORUM = 1 / 3  # of the sample's rows, which must show air or stripes; a holder may hide air


@dataclass(frozen=True, eq=False)
class Screened:
    """A row with bad readings as NaN and its beam's level corrected, and what the fit must know.

    Attributes:
        counts: how much was corrected, by the name of the correction.
        saturated: the readings that are only bounds.
        stripes: for each channel, the standard deviation of what it adds to every view.
        flicker: the standard deviation of what each view adds to every channel.
        means: what stands still, for `panel_gains`.
        levels: what was taken off each view; None if no air is in sight.
        bad_views: those that were left out.
    """

    scan: Scan
    counts: dict[str, int] = field(default_factory=dict)
    saturated: np.ndarray | None = None
    stripes: np.ndarray | None = None
    flicker: float = 0.0
    means: np.ndarray | None = None
    levels: np.ndarray | None = None
    bad_views: np.ndarray | None = None

    def measurements(self) -> Scan:
        """The scan less its bounds, which have no noise."""
        return self.scan if self.saturated is None else without(self.scan, self.saturated)


@dataclass(frozen=True, eq=False)
class Screening:
    """Call it with a row. It holds what all rows of a scan share.

    Attributes:
        skip: the corrections that are left out, or that were made as the file was read.
        air: whether the scan shows air. If not, a row that seems to is not believed.
        striped: likewise for stripes in all channels, which one row in many shows by chance.
        panel: whether all rows are exposed at once, so that the rest holds for each as it is.
        levels: the beam's, for each view. Unless it is a `panel`, a row's own air may add to them.
        bad_views, flicker: a panel's.
    """

    skip: Collection[str]
    sweep: Sweep
    air: bool = True
    striped: bool = True
    panel: bool = False
    levels: np.ndarray | None = None
    bad_views: np.ndarray | None = None
    flicker: float = 0.0

    def surveyed(self, sample: Sequence[Scan]) -> Self:
        """With what a few rows that hold the object say of the beam and of the views."""
        if len(sample) < 2:
            return self
        rows = list(map(self, sample))
        levels = [row.levels for row in rows if row.levels is not None]
        air = len(levels) >= _QUORUM * len(rows)
        beam = np.median(levels, 0) if air else None
        striped = np.mean([row.stripes is not None for row in rows]) >= _QUORUM
        survey = replace(self, air=air, striped=bool(striped), levels=beam)
        if sample[0].geometry.rows == 1:
            return survey
        votes = [row.bad_views for row in rows if row.bad_views is not None]
        bad = np.mean(votes, 0) >= 1 / 2 if votes else None
        unsteady = float(np.median([row.flicker for row in rows]))
        return replace(survey, panel=True, bad_views=bad, flicker=unsteady)

    def of_views(self, geometry: Geometry, views: range) -> Self:
        """For rows that hold only some of the views, in this geometry."""
        levels, bad = (None if a is None else a[views] for a in (self.levels, self.bad_views))
        return replace(self, sweep=Sweep.of(geometry), levels=levels, bad_views=bad)

    def __call__(self, scan: Scan) -> Screened:
        wanted, sweep = set(CORRECTIONS) - set(self.skip), self.sweep
        if not wanted or not scan.usable().any():
            return Screened(scan)
        if sweep.arc <= ARC:
            wanted -= {"rings"}
        if asked := "rings" in wanted and scan.stripes is not None:
            scan = unfiltered(scan)
        scan, kinds = without_faults(scan, sweep, wanted)
        counts: dict[str, Any] = {"hits": kinds.pop("hot", 0), "faults": sum(kinds.values())}
        saturated = find_saturated(scan) if "saturation" in wanted else None

        sinogram = np.where(scan.usable(), scan.line_integrals(), np.float32(np.nan))
        levels, bad, unsteady = self.levels, self.bad_views, self.flicker
        if not self.panel:
            levels, bad, unsteady = self._exposures(sinogram, scan, wanted, saturated is not None)
        if levels is not None and levels.any():
            scan, sinogram = levelled(scan, levels), sinogram - np.float32(levels[:, None])
        seen = scan.usable().any(1)
        if bad is not None and bad.any():
            counts["views"], seen = int(np.count_nonzero(bad & seen)), seen & ~bad
            scan, sinogram[bad] = without(scan, bad[:, None]), np.nan
        changed = (unsteady > 0) | (levels is not None and levels != 0)
        counts["levels"] = int(np.count_nonzero(seen & changed))
        if saturated is not None:
            saturated &= scan.usable()
            counts["saturation"], sinogram[saturated] = saturated.sum(), np.nan
        stripes, means = None, None
        if "rings" in wanted and (sectors := sector_means(sinogram, sweep.order)) is not None:
            plain = True if asked else None if self.striped else False
            stripes, means = stripe_sizes(sectors, sweep.axis, plain), standing(sectors)
            counts["rings"] = 0 if stripes is None else int(np.count_nonzero(stripes))
        counts = {name: int(n) for name, n in counts.items() if n}
        return Screened(scan, counts, saturated, stripes, unsteady, means, levels, bad)

    def _exposures(
        self, sinogram: np.ndarray, scan: Scan, wanted: Collection[str], saturated: bool
    ) -> tuple[np.ndarray | None, np.ndarray | None, float]:
        """The levels, the bad views and the flicker, as one row shows them."""
        levels, bad, order = self.levels, None, self.sweep.order
        if "levels" in wanted and self.air and not saturated:
            rest = sinogram if levels is None else sinogram - np.float32(levels[:, None])
            if (own := find_levels(rest, scan.geometry.angles)) is not None:
                levels = own if levels is None else levels + own
        small = bands(sinogram) - np.float32(0 if levels is None else levels[:, None])
        if "views" in wanted:
            bad = find_bad_views(small[order], self.sweep.steps)[np.argsort(order)]
            small[bad] = np.nan
        return levels, bad, flicker(small[order]) if "levels" in wanted and self.sweep.reach else 0


def screen(scan: Scan, skip: Collection[str] = (), *, known: bool = True) -> Screened:
    """One row by itself. With a user's own operator, it is not `known` where the rays are."""
    return Screening(skip, Sweep.of(scan.geometry, known))(scan)


def without_faults(
    scan: Scan, sweep: Sweep, wanted: Collection[str]
) -> tuple[Scan, dict[str, int]]:
    """The row with dead pixels and zingers as NaN, and their number by kind."""
    masks, usable = {}, scan.usable()
    if "faults" in wanted:
        readings = np.where(usable, scan.readings, np.float32(np.nan))
        masks = find_faults(readings, None if scan.counts is None else scan.incident)
        masks = {kind: found for kind, mask in masks.items() if (found := mask & usable).any()}
        scan = without(scan, np.logical_or.reduce(list(masks.values()))) if masks else scan
    if "hits" in wanted and (mask := find_zingers(scan, sweep.order, sweep.reach)).any():
        scan, masks["hot"] = without(scan, mask), mask & scan.usable()
    return scan, {kind: int(np.count_nonzero(mask)) for kind, mask in masks.items()}


def without(scan: Scan, mask: np.ndarray) -> Scan:
    """The scan with these readings as NaN."""
    readings = np.where(mask, np.float32(np.nan), scan.readings)
    return scan.replace(**{"sinogram" if scan.counts is None else "counts": readings})
