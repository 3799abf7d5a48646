"""The options for phase contrast, scatter and beam hardening, which reach across detector rows."""

import contextlib
import errno
import logging
import threading
import warnings
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ... import checks
from ...calibration.beam import settle_beam
from ...core.geometry import MILLIMETRES, Geometry
from ...core.scan import Scan
from ...corrections.beam import transmission_of, with_transmission
from ...corrections.phase import filter_lengths, paganin, shows_fringes
from ...corrections.raw import Correction, RawSlice
from ...errors import InputError, MarsError, MarsWarning
from ...readings.gaps import fill_rows, filled
from ..arrays.unpacking import temporary_file
from .binned_rows import AnyReader

log = logging.getLogger(__name__)

_BATCH = 2**24  # readings that are filtered at a time
_ENERGIES = 0.1, 1000.0  # keV; outside these, another unit is meant
_MOST_SCATTER = 0.5  # of the open beam; more is a number in per cent


@dataclass(frozen=True)
class BeamOptions:
    """Checked before any reading is read. An amount is None if it is to be found.

    Attributes:
        phase: delta over beta, the energy in keV, and the distance to the detector.
    """

    phase: tuple[float, float, float] | None
    scatter: float | None
    hardening: float | None

    @classmethod
    def of(cls, values: Mapping[str, Any], geometry: Geometry) -> Self:
        share = f"a share of the beam from 0 to {_MOST_SCATTER:g}, such as 0.05"
        return cls(
            _phase(values, geometry),
            _auto_or(values, "scatter", share, _MOST_SCATTER),
            _auto_or(values, "beam_hardening", "a coefficient of at least 0", np.inf),
        )


class Beam:
    """Call it with a row and its number, after the `correction` of that row by itself."""

    def __init__(
        self,
        options: BeamOptions,
        reader: AnyReader,
        correction: Correction,
        geometry: Geometry,
        closing: contextlib.ExitStack,
    ) -> None:
        def read(row: int, ahead: bool = True) -> Scan:
            return correction.apply(reader.read(row, ahead=ahead), geometry, row)[0]

        rows, self._retrieved = reader.shape[0], None
        self.lines: dict[str, str] = {}  # for `Stack.describe`
        if options.phase:
            lengths = filter_lengths(geometry, *options.phase)
            self._retrieved = _Retrieved(read, (rows, *geometry.shape), lengths, closing)
            self.lines["phase retrieval"] = _report_phase(options.phase, lengths[1], geometry)
        self._rest = settle_beam(
            lambda row: self._in_phase(read(row, ahead=False), row),
            rows,
            geometry,
            options.scatter,
            options.hardening,
            correction.skip,
            has_flat=correction.level is None and not correction.offset,
        )
        if self._rest.scatter:
            self.lines["scatter"] = f"{self._rest.scatter:g} of the open beam, taken off"
        if self._rest.hardening:
            self.lines["beam hardening"] = f"y + {self._rest.hardening:g} y^2"

    def __call__(self, scan: Scan, row: int) -> Scan:
        return self._rest(self._in_phase(scan, row), row)

    def shared(self) -> list[dict[str, Any]]:
        """Stands for what the other rows add to each one, in the key of a checkpoint."""
        sums = {"phase": self._retrieved and self._retrieved.checksum()}
        if self._rest.overview is not None:
            sums["scatter"] = zlib.crc32(self._rest.overview.transmission.data)
        return [sums] if any(sums.values()) else []

    def _in_phase(self, scan: Scan, row: int) -> Scan:
        if self._retrieved is None:
            return scan
        # Stripes that were filtered out stay out: smeared by now, they could not be put back.
        return with_transmission(scan, self._retrieved.row(row)).replace(stripes=None)


class _Retrieved:
    """The transmission after Paganin's filter, which takes whole projections.

    On first use, the rows go into a temporary file and are filtered there, a few views at a time.
    """

    def __init__(
        self,
        read: Callable[[int], Scan],
        shape: tuple[int, int, int],
        lengths: tuple[float, float],
        closing: contextlib.ExitStack,
    ) -> None:
        self._read, self._shape, self._lengths = read, shape, lengths
        self._file, self._folder = temporary_file(closing)
        self._lock = threading.Lock()
        self._checksum: int | None = None

    def row(self, row: int) -> np.ndarray:
        self.checksum()
        with self._lock:
            return self._load(row, range(self._shape[1]))

    def checksum(self) -> int:
        """Of all the readings that went into the filter."""
        with self._lock:
            if self._checksum is None:
                try:
                    self._checksum = self._fill()
                except OSError as error:
                    if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                        raise
                    raise MarsError(
                        f"phase retrieval needs {4 * np.prod(self._shape) / 2**30:.3g} GiB in "
                        f"{self._folder}: {error.strerror}; set TMPDIR to a larger disk"
                    ) from None
            return self._checksum

    def _fill(self) -> int:
        rows, views, channels = self._shape
        known, checksum = np.zeros(rows, bool), 0
        for row in range(rows):
            passed = np.full((views, channels), np.nan, np.float32)
            with contextlib.suppress(InputError):  # it is reported when that row is asked for
                passed = transmission_of(self._read(row))
            known[row], passed = np.isfinite(passed).any(), filled(passed, np.isfinite(passed))
            checksum = zlib.crc32(passed.data, checksum)
            self._store(row, 0, passed)
        step = max(1, _BATCH // (rows * channels))
        for first in range(0, views, step):
            some = range(first, min(first + step, views))
            projections = np.stack([self._load(row, some) for row in range(rows)])
            fill_rows(projections, known)
            for row, part in enumerate(paganin(projections, self._lengths)):
                self._store(row, first, part)
        return checksum

    def _load(self, row: int, views: range) -> np.ndarray:
        values = np.empty((len(views), self._shape[2]), np.float32)
        self._seek(row, views.start)
        self._file.readinto(values.view(np.uint8))
        return values

    def _store(self, row: int, view: int, values: np.ndarray) -> None:
        self._seek(row, view)
        self._file.write(values.astype(np.float32).tobytes())

    def _seek(self, row: int, view: int) -> None:
        self._file.seek(4 * (row * self._shape[1] + view) * self._shape[2])


def note_fringes(raw: RawSlice, counts: bool) -> None:
    """For a scan that is read without phase retrieval."""
    plain = raw.without_dark()
    with np.errstate(all="ignore"):
        values = plain.trusted()
        if counts:
            values = -np.log(values / (1 if plain.incident is None else plain.incident))
    if shows_fringes(np.where(np.isfinite(values), values, np.nan)):
        log.info(
            "edges have bright and dark fringes, as in phase contrast, and the image will show "
            "them; --delta-beta, with --energy and --propagation, retrieves the phase"
        )


def _phase(values: Mapping[str, Any], geometry: Geometry) -> tuple[float, float, float] | None:
    if "delta_beta" not in values:
        if given := [name for name in ("energy", "propagation") if name in values]:
            raise InputError(f"{given[0]}: applies only to phase retrieval; give --delta-beta too")
        return None
    if not (ratio := checks.number("delta_beta", values["delta_beta"], 0)):
        return None
    g, distance = geometry, values.get("propagation")
    if g.length_unit not in MILLIMETRES:
        raise InputError("delta_beta: phase retrieval needs the size of a pixel; give --pitch")
    if distance is None and g.is_fan:
        distance = g.distances[1] - g.distances[0]
    elif distance is None and "propagation_mm" in values:
        distance = values["propagation_mm"] / MILLIMETRES[g.length_unit]
    missing = ["the beam's energy (--energy, in keV)"] * ("energy" not in values)
    missing += [f"the distance to the detector (--propagation, in {g.length_unit})"] * (
        distance is None
    )
    if missing:
        raise InputError(f"delta_beta: phase retrieval also needs {' and '.join(missing)}")
    energy = checks.number("energy", values["energy"])
    if not _ENERGIES[0] <= energy <= _ENERGIES[1]:
        raise InputError(
            f"energy: expected {_ENERGIES[0]:g} to {_ENERGIES[1]:g} keV, got {energy:g}; give it "
            "in keV"
        )
    return ratio, energy, checks.number("propagation", distance, positive=True)


def _report_phase(phase: tuple[float, float, float], length: float, geometry: Geometry) -> str:
    ratio, energy, distance = phase
    line = (
        f"delta/beta {ratio:g} at {energy:.4g} keV and {distance:.4g} {geometry.length_unit}, "
        f"which is a Paganin filter of length {length:.3g} channels"
    )
    log.info("phase retrieval: %s", line)
    if length > geometry.channels / 2:
        warnings.warn(
            "the phase filter is wider than the detector, and will blur the object away; check "
            f"that --pitch and --propagation are in {geometry.length_unit}",
            MarsWarning,
            stacklevel=2,
        )
    return line


def _auto_or(values: Mapping[str, Any], name: str, wanted: str, most: float) -> float | None:
    given = values.get(name, 0)
    if isinstance(given, str) and given.strip().lower() == "auto":
        return None
    if not isinstance(given, bool):
        with contextlib.suppress(InputError):
            return checks.number(name, given, 0, most)
    raise InputError(f"{name}: expected auto, or {wanted}, got {str(given)[:40]!a}")
