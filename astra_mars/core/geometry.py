"""Where the rays and the pixels are. `docs/conventions.md` has the drawing."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from . import astra_dicts, cone
from .vectors import check_vectors

BEAMS = ("parallel", "fan-flat", "fan-curved", "cone")
MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6}
UNITS = (*MILLIMETRES, "pixel")
MAX_SIDE = 16_384  # pixels
MAX_CHANNELS = 65_536
MAX_RAYS = 2**28  # readings in one slice

_LENGTHS = (
    *("pitch", "pixel", "source_to_axis", "source_to_detector", "centre", "vectors"),
    *("row_pitch", "spacing", "elevation"),
)
_GOLDEN = (1 + math.sqrt(5)) / 2
_GOLDEN_STEPS = np.pi * np.array([1, 2, 1 / _GOLDEN, 2 / _GOLDEN]) / _GOLDEN


def looks_like_degrees(angles: np.ndarray) -> bool:
    """Whether angles span what degrees would. Whole turns and golden steps tell the two apart."""
    if (span := np.ptp(angles)) <= 20:
        return False
    step = np.median(np.abs(np.diff(angles)))
    if span > 721:
        return bool(np.abs(step - np.degrees(_GOLDEN_STEPS)).min() < 0.02)
    half_turns = np.array([span, span + step]) / np.pi  # with the end, and without
    if span < 100 and np.abs(half_turns - half_turns.round()).min() < 1e-5:
        return False
    return bool(np.abs(step - _GOLDEN_STEPS).min() > 1e-3)


@dataclass(frozen=True, eq=False, kw_only=True)
class Geometry:
    """A scanner and an image grid, with every length in one unit.

    Attributes:
        beam: "parallel", "fan-flat", "fan-curved" (an arc centred on the source) or "cone"
            (a flat panel on a circular orbit).
        angles: one for each view, in radians, as ASTRA has them.
        channels: detector cells in a view.
        pitch: width of a channel, at the detector.
        size: the image's (rows, columns). A cone beam may be given (slices, rows, columns),
            which sets `slices`.
        pixel: width of a pixel.
        offset: channel k of n is centred at `(k - (n - 1) / 2 + offset) * pitch`.
        source_to_axis: for fan and cone beams.
        source_to_detector: likewise.
        centre: (x, y) of the image's middle, from the rotation axis.
        aspect: a pixel's height over its width.
        vectors: rows of an ASTRA `_vec` geometry. They place the rays when given, and the
            angles, pitch, offset and distances are then only nominal.
        spacing: between the slices of a stack or a cone beam; 0 means `pixel`.
        length_unit: one of `UNITS`, where "pixel" says that no length is known.
        rows: of the detector. This and the rest are for cone beams alone.
        row_pitch: height of a row, at the detector; 0 means `pitch`.
        row_offset: row j of m is centred at the height `(j - (m - 1) / 2 + row_offset) *
            row_pitch` above the source's plane.
        roll: radians that the panel is turned about its middle, from rising channels toward
            rising rows.
        slices: of the volume, rising with the height; 0 means all that the rows see at the axis.
        elevation: height of the volume's middle above the source's plane.
        flipped: y rises with a slice's row, as in ASTRA's volumes, and does not fall as in images.
    """

    beam: str
    angles: np.ndarray = field(repr=False)
    channels: int
    pitch: float
    size: tuple[int, int]
    pixel: float
    offset: float = 0.0
    source_to_axis: float | None = None
    source_to_detector: float | None = None
    centre: tuple[float, float] = (0.0, 0.0)
    aspect: float = 1.0
    vectors: np.ndarray | None = field(default=None, repr=False)
    rows: int = 1
    row_pitch: float = 0.0
    row_offset: float = 0.0
    roll: float = 0.0
    slices: int = 0
    spacing: float = 0.0
    elevation: float = 0.0
    flipped: bool = False
    length_unit: str = field(default="mm", compare=False)

    def __post_init__(self) -> None:
        if self.is_cone and (size := checks.array("size", self.size, np.float64).ravel()).size == 3:
            checks.assign(self, slices=checks.integer("size", size[0]), size=size[1:])
        checks.assign(
            self,
            beam=checks.choice("beam", self.beam, BEAMS),
            angles=_angles(self.angles),
            channels=checks.integer("channels", self.channels, 2, MAX_CHANNELS),
            pitch=checks.number("pitch", self.pitch, positive=True),
            size=tuple(checks.integer("size", n, 1, MAX_SIDE) for n in _pair("size", self.size)),
            pixel=checks.number("pixel", self.pixel, positive=True),
            offset=checks.number("offset", self.offset),
            centre=tuple(checks.number("centre", c) for c in _pair("centre", self.centre)),
            aspect=checks.number("aspect", self.aspect, positive=True),
            spacing=checks.number("spacing", self.spacing, 0),
            length_unit=checks.choice("length_unit", str(self.length_unit), UNITS),
        )
        if self.views * self.channels > MAX_RAYS:
            raise InputError(
                f"expected at most {MAX_RAYS} readings a slice, got {self.views} views of "
                f"{self.channels} channels; bin the data"
            )
        if self.vectors is not None:
            checks.assign(self, vectors=check_vectors(self.vectors, self.is_fan))
            if self.beam in ("fan-curved", "cone") or len(self.vectors) != self.views:
                raise InputError(
                    "vectors: expected a flat detector in 2D and one row for each angle"
                )
        if self.is_fan:
            self._check_fan()
        else:
            checks.assign(self, source_to_axis=None, source_to_detector=None)
        self._check_field_of_view()
        checks.assign(self, **cone.checked(self) if self.is_cone else cone.FLAT)

    def _check_fan(self) -> None:
        for name in ("source_to_axis", "source_to_detector"):
            if getattr(self, name) is None:
                raise InputError(f"{name}: a fan beam needs this distance, got none")
            checks.assign(self, **{name: checks.number(name, getattr(self, name), positive=True)})
        near, far = self.distances
        if far <= near:
            raise InputError(
                f"source_to_detector: expected more than source_to_axis ({near:g}), got {far:g}; "
                "both are measured from the source"
            )
        arc = (self.channels / 2 + abs(self.offset)) * self.pitch / far
        if self.beam == "fan-curved" and arc > math.radians(70):
            raise InputError(
                f"expected a curved detector within 70 degrees of the central ray, got "
                f"{math.degrees(arc):.0f}; give pitch and the distances in one unit"
            )
        if near <= min(self.extent) / 2 - math.hypot(*self.centre):
            raise InputError(
                f"source_to_axis: expected the source outside the image, which is "
                f"{min(self.extent):g} wide, got {near:g}; give pixel and the distances in one unit"
            )

    def _check_field_of_view(self) -> None:
        if self.vectors is not None:
            return  # free vectors need not circle an axis
        if abs(self.offset) > self.channels:
            raise InputError(
                f"offset: expected at most {self.channels} channels either way, got {self.offset:g}"
            )
        channel = self.pitch / self.magnification
        seen = (self.channels + 2 * abs(self.offset)) * channel
        width, away = min(self.extent), math.hypot(*self.centre)
        if width > 4 * seen or away > (seen + max(self.extent)) / 2:
            raise InputError(
                f"the image is far outside the field of view: expected it near the {seen:g} that "
                f"the detector sees, got it {width:g} wide and {away:g} from the axis; "
                "check size, and give pixel and pitch in one unit"
            )
        if max(self.extent) < 2 * channel:
            raise InputError(
                f"expected an image wider than two channels ({2 * channel:g} at the axis), got "
                f"{max(self.extent):g}; give pixel and pitch in one unit"
            )

    @property
    def views(self) -> int:
        return len(self.angles)

    @property
    def shape(self) -> tuple[int, int]:
        """The sinogram's (views, channels)."""
        return self.views, self.channels

    @property
    def is_fan(self) -> bool:
        """Whether the rays come from a point, as a cone's do too."""
        return self.beam != "parallel"

    @property
    def is_cone(self) -> bool:
        return isinstance(self.beam, str) and self.beam == "cone"

    @property
    def distances(self) -> tuple[float, float]:
        """From the source to the axis and to the detector. For fan beams only."""
        assert self.source_to_axis is not None and self.source_to_detector is not None
        return self.source_to_axis, self.source_to_detector

    @property
    def magnification(self) -> float:
        return self.distances[1] / self.distances[0] if self.is_fan else 1.0

    @property
    def extent(self) -> tuple[float, float]:
        """The image's (height, width)."""
        return self.size[0] * self.pixel * self.aspect, self.size[1] * self.pixel

    def view_vectors(self) -> np.ndarray:
        """Rows as in ASTRA's `_vec` forms: source or ray, detector centre, channel step.

        A curved detector gives its tangent at the central ray.
        """
        if self.vectors is not None:
            return self.vectors
        sin, cos = np.sin(self.angles), np.cos(self.angles)
        out, step = np.stack([sin, -cos], 1), self.pitch * np.stack([cos, sin], 1)
        near, far = self.distances if self.is_fan else (1.0, 1.0)
        return np.hstack([near * out, (near - far) * out + self.offset * step, step])

    def pixel_centres(self) -> tuple[np.ndarray, np.ndarray]:
        """x for each column and y for each row."""
        down, across = (np.arange(n) - (n - 1) / 2 for n in self.size)
        x, y = self.centre
        down = -down if self.flipped else down
        return x + across * self.pixel, y - down * self.pixel * self.aspect

    def ray_lines(self, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rays as `normal . (x, y) = distance`: (views, channels, 2) and (views, channels)."""
        first, middle, step = np.split(self.view_vectors()[:, None], 3, axis=2)
        along = channels - (self.channels - 1) / 2
        if self.beam == "fan-curved":
            radius = self.distances[1] / self.pitch
            along = radius * np.tan((along + self.offset) / radius) - self.offset
        points = middle + along[:, None] * step
        ray = np.broadcast_to(points - first if self.is_fan else first, points.shape)
        normal = ray[..., ::-1] * [1, -1] / np.hypot(ray[..., :1], ray[..., 1:])
        return normal, np.sum(normal * points, axis=-1)

    def replace(self, **changes: Any) -> "Geometry":
        """A copy with some values changed, checked anew."""
        return dataclasses.replace(self, **changes)

    def plane(self) -> "Geometry":
        """A cone's fan-flat geometry in the source's plane; any other beam as it is.

        It leaves out a small roll, and its image is a slice or that slice's mirror image.
        """
        if not self.is_cone:
            return self
        plane = self.replace(beam="fan-flat", spacing=0.0)
        if math.cos(self.roll) > 0:
            return plane
        x, y = self.centre  # an upside-down panel's channels run backwards, as in a mirror
        return plane.replace(angles=np.pi - self.angles, offset=-self.offset, centre=(x, -y))

    def widened(self, margin: int) -> "Geometry":
        """With `margin` more pixels on each side of the image."""
        return self.replace(size=np.add(self.size, 2 * margin))

    def in_pixels(self) -> "Geometry":
        """The same geometry, with the width of a pixel as the unit of length."""
        given = {name: value for name in _LENGTHS if (value := getattr(self, name)) is not None}
        return self.replace(**{name: np.divide(v, self.pixel) for name, v in given.items()})

    def differences(self, other: "Geometry") -> list[str]:
        """The names of the values that differ."""
        names = [field.name for field in dataclasses.fields(self) if field.compare]
        if not self.is_cone:  # it moves none of a slice's rays
            names.remove("spacing")
        return [n for n in names if not np.array_equal(getattr(self, n), getattr(other, n))]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and not self.differences(other)

    def __hash__(self) -> int:
        return hash((self.beam, self.shape, self.size))

    @classmethod
    def from_astra(cls, proj_geom: Mapping[str, Any], vol_geom: Mapping[str, Any]) -> "Geometry":
        """From ASTRA's dicts: `parallel`, `fanflat`, `cone` or their `_vec` forms."""
        return cls(**astra_dicts.read(proj_geom, vol_geom))


def _pair(name: str, value: Any) -> np.ndarray:
    values = checks.array(name, value, np.float64).ravel()
    if values.size not in (1, 2):
        raise InputError(f"{name}: expected two numbers, got {values.size}")
    return np.resize(values, 2)


def _angles(value: Any) -> np.ndarray:
    angles = checks.array("angles", value, np.float64)
    if angles.size == 0 or np.squeeze(angles).ndim > 1:
        raise InputError(
            f"angles: expected a list with one for each view, got shape {angles.shape}"
        )
    if looks_like_degrees(angles.ravel()):
        raise InputError(
            f"angles: expected radians, got {angles.min():g} to {angles.max():g}, which look like "
            "degrees; convert them, or if they are radians wrap them to one turn"
        )
    return angles.ravel()
