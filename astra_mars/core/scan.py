"""A geometry and its readings."""

import dataclasses
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..runtime.files import PathLike, atomic
from .geometry import MILLIMETRES, POSED, Geometry

FORMAT_VERSION = 3  # the newest; `Scan.save` writes the oldest that can hold a scan
WATER = 0.02  # attenuation of water per mm, unless the user states another
COUNT_FLOOR = 0.1  # the paper's floor under a reading before its logarithm is taken

_ARRAYS = ("sinogram", "counts", "incident", "weights")
_STORED = (*_ARRAYS, "electronic_sigma", "water")
_GRID = ("beam", "pixel", "centre", "aspect", "vectors")
_CIRCLE = ("angles", "pitch", "offset", "source_to_axis", "source_to_detector")
_STORED_GEOMETRY = {  # by the format's version
    1: (*_GRID, *_CIRCLE),
    2: (*_GRID, *_CIRCLE, "row_pitch", "row_offset", "roll", "elevation", "flipped"),
    3: (*_GRID, "elevation", "flipped"),
}


@dataclass(frozen=True, eq=False)
class Scan:
    """Readings of one slice, (views, channels), or of a stack, (slices, views, channels).

    A 3D geometry's are (rows, views, channels), and its `slices` are those detector rows.
    Give either `sinogram` or `counts`. A reading that is NaN, infinite or masked gets no weight.

    Attributes:
        sinogram: line integrals of attenuation.
        counts: detector readings less the dark level, at any gain. They may be zero or negative.
        incident: the reading with no object; it broadcasts to the readings. Counts need it.
        electronic_sigma: standard deviation of the electronic noise, in the unit of `incident`.
        weights: they broadcast to the readings and scale the trust in each; 0 leaves one out.
        water: attenuation of water per unit length, for HU.
        stripes: what the filter of rings took off the line integrals; it broadcasts to them.
        corrections: how much `load_scan` put right in the whole file; results count it in.
    """

    geometry: Geometry
    sinogram: np.ndarray | None = field(default=None, repr=False)
    _: KW_ONLY
    counts: np.ndarray | None = field(default=None, repr=False)
    incident: Any = field(default=None, repr=False)
    electronic_sigma: float = 0.0
    weights: np.ndarray | None = field(default=None, repr=False)
    water: float | None = None
    stripes: np.ndarray | None = field(default=None, repr=False)
    corrections: Mapping[str, int] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.geometry, Geometry):
            raise InputError(f"geometry: expected a Geometry, got {type(self.geometry).__name__}")
        if (self.sinogram is None) == (self.counts is None):
            got = "neither" if self.counts is None else "both"
            raise InputError(f"expected either line integrals (sinogram) or counts, got {got}")
        if self.counts is not None and self.incident is None:
            raise InputError("incident: counts need the reading with no object, got none")
        name = "sinogram" if self.counts is None else "counts"
        readings = _readings(name, getattr(self, name), self.geometry)
        checks.assign(
            self,
            **{name: readings},
            incident=_companion("incident", self.incident, readings.shape),
            weights=_companion("weights", self.weights, readings.shape),
            stripes=_companion("stripes", self.stripes, readings.shape),
            electronic_sigma=checks.number("electronic_sigma", self.electronic_sigma, 0),
        )
        if self.incident is not None and not (self.incident > 0).any():
            raise InputError("incident: expected a positive reading, got none above 0")
        if self.weights is not None and (self.weights < 0).any():
            raise InputError(f"weights: expected none below 0, got {np.nanmin(self.weights):g}")
        if self.water is not None:
            checks.assign(self, water=checks.number("water", self.water, positive=True))

    @classmethod
    def from_astra(
        cls,
        proj_geom: Mapping[str, Any],
        vol_geom: Mapping[str, Any],
        sinogram: Any = None,
        **readings: Any,
    ) -> "Scan":
        """From ASTRA's geometry dicts and line integrals, or `counts=` and `incident=`.

        A 3D geometry's image is laid out as ASTRA's volume is.
        """
        scan = cls(Geometry.from_astra(proj_geom, vol_geom), sinogram, **readings)
        if (rows := proj_geom.get("DetectorRowCount", scan.slices)) != scan.slices:
            raise InputError(f"expected readings for {rows} detector rows, got {scan.slices}")
        return scan

    @property
    def readings(self) -> np.ndarray:
        """The counts if there are any, and otherwise the line integrals."""
        readings = self.sinogram if self.counts is None else self.counts
        assert readings is not None
        return readings

    @property
    def slices(self) -> int:
        return len(self.readings) if self.readings.ndim == 3 else 1

    def slice(self, index: int) -> "Scan":
        """One slice of a stack, or one detector row of a cone beam."""
        index = checks.integer("slice", index, 0, self.slices - 1)
        if self.readings.ndim == 2:
            return self
        parts = {
            name: values[min(index, len(values) - 1)]
            for name in (*_ARRAYS, "stripes")
            if (values := getattr(self, name)) is not None and values.ndim == 3
        }
        return self.replace(**parts, corrections={})

    def of_views(self, geometry: Geometry, views: range) -> "Scan":
        """Some of the views. `geometry` is theirs, as `regions.cropped` gives it."""
        parts = {
            name: values[..., views.start : views.stop : views.step, :]
            for name in (*_ARRAYS, "stripes")
            if (values := getattr(self, name)) is not None
            and values.ndim > 1
            and values.shape[-2] > 1
        }
        return self.replace(**parts, geometry=geometry)

    def check_whole(self) -> None:
        """Refuse one row of a cone beam, which does not say which row it is."""
        if self.slices < self.geometry.rows:
            raise InputError(
                f"expected all {self.geometry.rows} detector rows of a cone beam, got one; its "
                "slices are not independent, so choose them with `slices` in reconstruct_volume"
            )

    def usable(self) -> np.ndarray:
        """Which readings carry any weight."""
        usable = np.isfinite(self.readings)
        for values in (self.incident, self.weights):
            if values is not None:
                usable &= np.isfinite(values) & (values > 0)
        return usable

    def line_integrals(self) -> np.ndarray:
        """`-log(counts / incident)` with the paper's floor, or the sinogram; 0 where unusable."""
        values = self.readings
        if self.counts is not None:
            # Readings scaled to a flat near 1 need a floor that is small beside that flat.
            floor = np.minimum(COUNT_FLOOR, 1e-3 * self.incident)
            with np.errstate(divide="ignore", invalid="ignore"):
                values = np.log(self.incident / np.maximum(values, floor))
        return np.where(self.usable(), values, np.float32(0))

    def replace(self, **changes: Any) -> "Scan":
        """A copy with some values changed, checked anew."""
        return dataclasses.replace(self, **changes)

    def save(self, path: PathLike) -> None:
        """Write the scan format of `docs/formats.md`, whole or not at all."""
        self.check_whole()
        geometry = self.geometry
        version = {"cone": 2, **dict.fromkeys(POSED, 3)}.get(geometry.beam, 1)
        values = {name: getattr(self, name) for name in _STORED}
        values |= {name: getattr(geometry, name) for name in _STORED_GEOMETRY[version]}
        values |= {"size": geometry.grid, "spacing": geometry.spacing or None}
        values["length_unit"] = None if geometry.length_unit == "mm" else geometry.length_unit
        values["right_handed"] = False if geometry.slices and not geometry.right_handed else None
        arrays = {name: value for name, value in values.items() if value is not None}
        with atomic(path) as draft, open(draft, "wb") as file:
            np.savez(file, format_version=version, **arrays)


def usual_water(geometry: Geometry) -> float:
    """Water's attenuation where nobody states it."""
    return WATER * MILLIMETRES.get(geometry.length_unit, 1)


def _readings(name: str, value: Any, geometry: Geometry) -> np.ndarray:
    readings = checks.array(name, value, finite=False)
    whole = geometry.readings_shape
    if len(whole) == 3 and readings.shape not in (whole, whole[1:], (1, *whole[1:])):
        hint = "; transpose it" if sorted(readings.shape) == sorted(whole) else ""
        if geometry.beam in POSED and readings.ndim == 3 and readings.shape[::2] == whole[::2]:
            hint = f"; give one row of vectors for each of the {readings.shape[1]} views"
        raise InputError(
            f"{name}: expected shape (rows, views, channels) = {whole}, got {readings.shape}{hint}"
        )
    if readings.ndim not in (2, 3) or readings.shape[-2:] != geometry.shape or not readings.size:
        hint = "; it looks transposed" if readings.shape[:-3:-1] == geometry.shape else ""
        raise InputError(
            f"{name}: expected shape (views, channels) = {geometry.shape}, or a stack of them, "
            f"got {readings.shape}{hint}"
        )
    return readings[0] if readings.ndim == 3 and len(readings) == 1 else readings


def _companion(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    if value is None:
        return None
    values = checks.array(name, value, finite=False)
    while values.ndim > len(shape) and len(values) == 1:
        values = values[0]
    fits = all(n in (1, m) for n, m in zip(values.shape[::-1], shape[::-1], strict=False))
    if values.ndim > len(shape) or not fits:
        raise InputError(
            f"{name}: expected a number or an array that broadcasts to {shape}, got {values.shape}"
        )
    return values
