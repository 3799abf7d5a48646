"""From one slice as it was recorded to a Scan. What concerns the whole volume is settled once."""

import logging
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.angles import axis_channel
from ..core.geometry import Geometry
from ..core.scan import Scan
from ..errors import InputError, MarsWarning
from ..readings import air
from ..readings.kind import check_readings
from ..readings.sweep import Sweep
from . import flat_field, shading
from .beam_level import find_levels
from .dead_pixels import KINDS
from .phase import sparing_fringes
from .rings import filtered
from .screening import without_faults
from .shift import shifted

log = logging.getLogger(__name__)

_LIT = 0.25  # of a row's channels; with fewer above the dark, it cannot stand for the scan
_PLAUSIBLE = 0.01, 1.5  # times the incident level, between which the brightest readings lie


@dataclass(frozen=True, eq=False)
class RawSlice:
    """Flats and darks are (frames, channels); the rest broadcast to the readings."""

    readings: np.ndarray
    incident: np.ndarray | None = None
    weights: np.ndarray | None = None
    flat: np.ndarray | None = None
    dark: np.ndarray | None = None

    def without_dark(self) -> "RawSlice":
        """The same slice, with its flats and darks folded into the readings and `incident`.

        The flat is NaN where the detector is blind, as it is in the gaps between its tiles.
        """
        readings, incident = self.readings, self.incident
        if self.flat is not None:
            incident = flat_field.average(self.flat)
        if self.dark is not None:
            dark = flat_field.average(self.dark)
            readings = readings - dark
            if incident is not None and self.flat is not None:
                incident = incident - dark
        if incident is not None and self.flat is not None:
            incident = flat_field.without_blind(incident)
        return RawSlice(readings, incident, self.weights)

    def without_odd_frames(self) -> tuple["RawSlice", int]:
        """The same slice less the flats and darks that are unlike the rest, and their number."""
        given = {
            name: frames for name in ("flat", "dark") if (frames := getattr(self, name)) is not None
        }
        kept = {name: frames[~flat_field.odd_frames(frames)] for name, frames in given.items()}
        return replace(self, **kept), sum(len(given[name]) - len(kept[name]) for name in given)

    def check_lit(self) -> None:
        """Refuse a row, less its dark, in which the flat shows next to no beam."""
        if self.incident is not None and not np.mean(self.incident > 0) > _LIT:
            raise InputError(
                "flat: expected readings above the dark level, got most at or below it; "
                "if flats and darks are swapped or blank, give others with --flat and --dark"
            )

    def trusted(self) -> np.ndarray:
        """The readings, with NaN for those that the weights leave out."""
        if self.weights is None:
            return self.readings
        return np.where(self.weights > 0, self.readings, np.nan)


@dataclass(frozen=True)
class Correction:
    """What is done to every slice of a volume.

    Attributes:
        level: the incident level of a slice that has no flat and shows no air.
        shaded: whether, with no flat, the beam dims towards the detector's edges.
        fringed: whether the phase will be retrieved, for which the fringes must be kept.
        offset: what line integrals read in air.
        skip: the corrections that are left out.
        tilt: how far the axis of row 0 is from the geometry's, and its change a row, in channels.
        repeat: whether the last view was found to repeat the first.
    """

    counts: bool
    electronic_sigma: float = 0.0
    water: float | None = None
    rings: bool = False
    level: float | None = None
    offset: float = 0.0
    skip: tuple[str, ...] = ()
    tilt: tuple[float, float] | None = None
    repeat: bool = False
    shaded: bool = False
    fringed: bool = False

    @property
    def finds(self) -> tuple[str, ...]:
        """Those of a reconstruction's corrections that are made as a slice is read."""
        return () if "faults" in self.skip else tuple({"faults", "hits"} - set(self.skip))

    def settled(self, sample: Sequence[RawSlice], geometry: Geometry, drift: bool) -> "Correction":
        """Complete it from sample slices, of which the first shows the most, and check them."""
        rows = [self.chosen_frames(raw)[0].without_dark() for raw in sample]
        first, settled = rows[0], self
        if self.counts and first.incident is None:
            votes = sum(shading.is_shaded(raw.trusted()) for raw in rows)
            shaded = 2 * votes > len(rows) and "shading" not in self.skip
            settled = replace(self, level=_level(rows), shaded=shaded)
        scan = replace(settled, shaded=False)._scan(first, geometry)  # logarithms look shaded
        check_readings(scan)
        if settled.level is not None:
            _report_level(first, settled.shaded)
        elif self.counts:
            _check_incident(scan)
        elif drift and "air" not in self.skip and (offset := _offset(rows, geometry)):
            log.info("air reads %+.3g; that is subtracted from every line integral", offset)
            settled = replace(self, offset=offset)
        return settled

    def chosen_frames(self, raw: RawSlice) -> tuple[RawSlice, int]:
        """The slice with the flats and darks that are used, and the number of the others."""
        return (raw, 0) if "frames" in self.skip else raw.without_odd_frames()

    def apply(
        self, raw: RawSlice, geometry: Geometry, row: int | None = None
    ) -> tuple[Scan, dict[str, int]]:
        """The corrected slice, with faulty readings as NaN, and their number by kind.

        The axis is moved into place if the `row` is given.
        """
        raw = self.chosen_frames(raw)[0].without_dark()
        scan, tally = self._scan(raw, geometry), dict[str, int]()
        if self.finds:
            asked = True if raw.weights is None else raw.weights > 0
            lost = int(np.sum(asked & ~np.isfinite(raw.readings)))
            blind = int(np.sum(asked & ~scan.usable())) - lost
            found = without_faults(scan, Sweep.of(geometry), self.finds)
            scan, tally = sparing_fringes(scan, found[0]) if self.fringed else found
            tally = Counter({"non-finite": lost}) + Counter(tally) + Counter({KINDS[-1]: blind})
        if self.tilt is not None and row is not None and scan.usable().any():
            scan = shifted(scan, self.tilt[0] + self.tilt[1] * row)
        return filtered(scan) if self.rings else scan, dict(tally)

    def _scan(self, raw: RawSlice, geometry: Geometry) -> Scan:
        incident: np.ndarray | float | None = raw.incident
        if self.shaded:
            incident = shading.own_flat(raw.trusted(), axis_channel(geometry))
        elif self.level is not None:
            # The beam is seldom as bright in every slice, so a slice's own air comes first.
            level, seen = air.incident_level(raw.trusted())
            incident = level if seen else self.level
        elif incident is not None and not np.any(incident > 0):  # a blind row
            raw, incident = replace(raw, readings=np.full_like(raw.readings, np.nan)), 1.0
        return Scan(
            geometry,
            None if self.counts else raw.readings - np.float32(self.offset),
            counts=raw.readings if self.counts else None,
            incident=incident,
            electronic_sigma=self.electronic_sigma,
            weights=raw.weights,
            water=self.water,
        )


def _offset(sample: Sequence[RawSlice], geometry: Geometry) -> float:
    """What line integrals usually read in air; 0 if most slices show none."""
    found = (find_levels(raw.trusted(), geometry.angles) for raw in sample)
    return float(np.median([0 if levels is None else np.median(levels) for levels in found]))


def _level(sample: Sequence[RawSlice]) -> float:
    level = max(air.incident_level(raw.trusted())[0] for raw in sample)
    if not level > 0:
        raise InputError(
            "counts: expected positive readings in air, got none; if these are logarithms, give "
            "-log(counts / incident) with --readings line-integrals"
        )
    return level


def _report_level(raw: RawSlice, shaded: bool) -> None:
    if shaded:
        warnings.warn(
            "no flat field is given, and the beam dims towards both ends of the detector, so one "
            "is estimated from what stands still there; give --flat, or --skip shading if that "
            "is the wall of a tube",
            MarsWarning,
            stacklevel=2,
        )
        return
    level, seen = air.incident_level(raw.trusted())
    if seen:
        log.info("no flat field is given, so the incident level is taken from the air, %.5g", level)
        return
    warnings.warn(
        "no flat field is given, and no air shows at the ends of the detector: the brightest "
        f"level, {level:.5g}, is used instead, so attenuation may read low; give --flat or "
        "--incident",
        MarsWarning,
        stacklevel=2,
    )


def _check_incident(scan: Scan) -> None:
    with np.errstate(all="ignore"):
        small = air.outline(np.where(scan.usable(), scan.readings / scan.incident, np.nan))
    top = np.median(small, axis=0).max()
    if not _PLAUSIBLE[0] <= top <= _PLAUSIBLE[1]:
        warnings.warn(
            f"the brightest readings are {top:.3g} times the incident level, where air should "
            "give 1; check --incident or --flat",
            MarsWarning,
            stacklevel=2,
        )
