"""Where the rays and the pixels are. `docs/conventions.md` has the drawing."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from . import astra_dicts, poses
from .vectors import check_vectors, nearest_circular

BEAMS = ("parallel", "fan-flat", "fan-curved", "cone")  # those that angles and distances place
POSED = ("cone_vec", "parallel3d_vec")  # those that have a pose for each view
MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6}
UNITS = (*MILLIMETRES, "pixel")
MAX_SIDE = 16_384  # pixels
MAX_CHANNELS = 65_536
MAX_ROWS = 16_384  # of the panel, and slices of the volume
MAX_RAYS = 2**28  # readings in one slice
FLAT: dict[str, Any] = {  # the values of every 2D geometry
    "rows": 1,
    "row_pitch": 0.0,
    "row_offset": 0.0,
    "roll": 0.0,
    "slices": 0,
    "elevation": 0.0,
    "flipped": False,
}

_MOST_ROLL = 0.5  # the sine of the largest roll that a circle's back ends resample
_MOST_RATIO = 64  # between lengths that should be alike; more is a mistake of unit
_LENGTHS = (
    *("pitch", "pixel", "source_to_axis", "source_to_detector", "centre", "vectors"),
    *("row_pitch", "spacing", "elevation"),
)
_GOLDEN = (1 + math.sqrt(5)) / 2
_GOLDEN_STEPS = np.pi * np.array([1, 2, 1 / _GOLDEN, 2 / _GOLDEN]) / _GOLDEN


def whole_half_turns(angles: np.ndarray) -> bool:
    """Whether angles span a multiple of pi, with or without their last step."""
    spans = np.ptp(angles) + np.array([0, np.median(np.abs(np.diff(angles)))])
    rounding = 1e-3  # of angles that were written with a few decimals
    # A whole number of degrees can be as near to one: 355 is 113 pi.
    whole, halves = (np.abs(spans - unit * np.round(spans / unit)) for unit in (1, np.pi))
    return bool(halves.min() < rounding < whole.min())


def looks_like_degrees(angles: np.ndarray) -> bool:
    """Whether angles span what degrees would. Whole turns and golden steps tell the two apart."""
    if (span := np.ptp(angles)) <= 20:
        return False
    step = np.median(np.abs(np.diff(angles)))
    if span > 721:
        return bool(np.abs(step - np.degrees(_GOLDEN_STEPS)).min() < 0.02)
    if whole_half_turns(angles):
        return False
    return bool(np.abs(step - _GOLDEN_STEPS).min() > 1e-3)


@dataclass(frozen=True, eq=False, kw_only=True)
class Geometry:
    """A scanner and an image grid, with every length in one unit.

    Attributes:
        beam: "parallel", "fan-flat", "fan-curved" (an arc centred on the source), "cone"
            (a flat panel on a circular orbit), or "cone_vec" or "parallel3d_vec" (a flat panel
            on any orbit, which `vectors` gives).
        angles: one for each view, in radians, as ASTRA has them.
        channels: detector cells in a view.
        pitch: width of a channel, at the detector.
        size: the image's (rows, columns). A volume may be given (slices, rows, columns),
            which sets `slices`.
        pixel: width of a pixel.
        offset: channel k of n is centred at `(k - (n - 1) / 2 + offset) * pitch`.
        source_to_axis: for fan and cone beams.
        source_to_detector: likewise.
        centre: (x, y) of the image's middle, from the rotation axis.
        aspect: a pixel's height over its width.
        vectors: rows of an ASTRA `_vec` geometry. They place the rays when given, and the
            angles, pitches, offsets and distances are then only nominal. In 3D they are derived.
        spacing: between the slices of a stack or a cone beam; 0 means `pixel`.
        length_unit: one of `UNITS`, where "pixel" says that no length is known.
        rows: of the detector. This and the rest are for 3D geometries alone.
        row_pitch: height of a row, at the detector; 0 means `pitch`.
        row_offset: row j of m is centred at the height `(j - (m - 1) / 2 + row_offset) *
            row_pitch` above the source's plane.
        roll: radians that the panel is turned about its middle, from rising channels toward
            rising rows.
        slices: of the volume, rising with the height; 0 means all that the rows see at the axis.
        elevation: height of the volume's middle above the source's plane.
        flipped: y rises with a slice's row, as in ASTRA's volumes, and does not fall as in images.
            By default it does for "cone_vec" and "parallel3d_vec" only.
        right_handed: x, y and z are known to be so in the real world, so that a writer can avoid
            a mirror image.
    """

    beam: str
    angles: np.ndarray = field(default=None, repr=False)  # type: ignore[arg-type]
    channels: int
    pitch: float = None  # type: ignore[assignment]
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
    flipped: bool | None = None
    length_unit: str = field(default="mm", compare=False)
    right_handed: bool = field(default=True, compare=False, repr=False)

    def __post_init__(self) -> None:
        checks.assign(self, pixel=checks.number("pixel", self.pixel, positive=True))
        checks.assign(self, **self._volume() if self.is_cone else FLAT)
        checks.assign(
            self,
            beam=checks.choice("beam", self.beam, BEAMS + POSED),
            channels=checks.integer("channels", self.channels, 2, MAX_CHANNELS),
            size=tuple(checks.integer("size", n, 1, MAX_SIDE) for n in _pair("size", self.size)),
            centre=tuple(checks.number("centre", c) for c in _pair("centre", self.centre)),
            aspect=checks.number("aspect", self.aspect, positive=True),
            spacing=checks.number("spacing", self.spacing, 0),
            length_unit=checks.choice("length_unit", str(self.length_unit), UNITS),
            right_handed=bool(checks.integer("right_handed", self.right_handed, 0, 1)),
        )
        if not self.is_fan:
            checks.assign(self, source_to_axis=None, source_to_detector=None)
        if self.beam in POSED:
            self._check_poses()
        else:
            self._check_circle()
        if self.views * self.channels > MAX_RAYS:
            raise InputError(
                f"expected at most {MAX_RAYS} readings a slice, got {self.views} views of "
                f"{self.channels} channels; bin the data"
            )

    def _volume(self) -> dict[str, Any]:
        """The values that only a 3D geometry has. `size` may hold the number of slices."""
        flipped = self.beam in POSED if self.flipped is None else self.flipped
        size, slices = checks.array("size", self.size, np.float64).ravel(), self.slices
        if size.size == 3:
            slices, size = checks.integer("size", size[0]), size[1:]
        return {
            "size": size,
            "rows": checks.integer("rows", self.rows, 1, MAX_ROWS),
            "slices": checks.integer("slices", slices, 0, MAX_ROWS),
            "spacing": checks.number("spacing", self.spacing, 0) or self.pixel,
            "elevation": checks.number("elevation", self.elevation),
            "flipped": bool(checks.integer("flipped", flipped, 0, 1)),
        }

    def _check_poses(self) -> None:
        if self.vectors is None:
            raise InputError(f"vectors: {self.beam} needs twelve numbers for each view, got none")
        vectors, panel = poses.checked(self.vectors, self.is_fan), (self.rows, self.channels)
        checks.assign(self, vectors=vectors)
        checks.assign(self, **poses.nominal(vectors, self.is_fan, panel, self.middle))
        if not self.slices:
            ends = poses.heights_seen(vectors, self.is_fan, panel) @ [*self.centre, 1]
            self._cover(min(2 * np.abs(ends - self.elevation).max(), MAX_ROWS * self.spacing))
            if not np.isfinite(ends).all():
                raise InputError("size: a beam along z needs the number of slices, as (z, y, x)")
        if self.is_fan:
            half = np.array([*self.extent[::-1], self.slices * self.spacing]) / 2
            x, y, z = ((vectors[:, :3] - self.middle) / half).T
            inside = (np.hypot(x, y) < 1) & (np.abs(z) < 1)  # a source may pass through a corner
            poses.refuse_views(inside, "the source outside the volume", "it inside")
            depth = self.matrices()[:, 2]
            behind = depth @ [*self.middle, 1] + np.abs(depth[:, :3]) @ half <= 0
            poses.refuse_views(behind, "the volume in front of the source", "it behind")
        self._check_rows()

    def _check_circle(self) -> None:
        checks.assign(
            self,
            angles=_angles(self.angles),
            pitch=checks.number("pitch", self.pitch, positive=True),
            offset=checks.number("offset", self.offset),
        )
        if self.vectors is not None:
            if self.beam in ("fan-curved", "cone"):
                raise InputError("vectors: expected a flat detector in 2D, or the beam cone_vec")
            checks.assign(self, vectors=check_vectors(self.vectors, self.is_fan))
            if len(self.vectors) != self.views:
                raise InputError("vectors: expected one row for each angle")
        if self.is_fan:
            self._check_fan()
        self._check_field_of_view()
        if self.beam == "cone":
            self._check_panel()

    def _check_panel(self) -> None:
        if self.rows == 1:
            raise InputError("rows: a cone beam needs 2 or more detector rows; one row is fan-flat")
        checks.assign(
            self,
            row_pitch=checks.number("row_pitch", self.row_pitch, 0) or self.pitch,
            row_offset=checks.number("row_offset", self.row_offset),
            roll=checks.number("roll", self.roll),
        )
        self._check_rows()
        if abs(math.sin(self.roll)) > _MOST_ROLL:
            raise InputError(
                f"roll: expected rows within 30 degrees of level, got {self.roll:g} radians; "
                "convert degrees, or transpose projections whose axis lies along their rows"
            )
        if not self.slices:
            row = self.row_pitch / self.magnification
            self._cover(self.rows * row + 2 * abs(self.row_offset * row - self.elevation))

    def _check_rows(self) -> None:
        row, most = self.row_pitch / self.magnification, _MOST_RATIO
        alike = 1 / most <= self.row_pitch / self.pitch <= most
        if not (alike and row / most <= self.spacing <= row * max(self.rows, most)):
            raise InputError(
                f"expected spacing and row_pitch near a row at the axis and a channel, got slices "
                f"of {self.spacing:g}, rows of {self.row_pitch:g} and channels of {self.pitch:g}; "
                "give them in one unit"
            )

    def _cover(self, height: float) -> None:
        checks.assign(self, slices=min(math.ceil(height / self.spacing - 1e-6), MAX_ROWS))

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
    def readings_shape(self) -> tuple[int, ...]:
        """What one projection gives: (rows, views, channels), or in 2D (views, channels)."""
        return (self.rows, *self.shape) if self.slices else self.shape

    @property
    def grid(self) -> tuple[int, ...]:
        """What one projection takes: (slices, rows, columns), or in 2D (rows, columns)."""
        return (self.slices, *self.size) if self.slices else self.size

    @property
    def is_fan(self) -> bool:
        """Whether the rays come from a point, as a cone's do too."""
        return not self.beam.startswith("parallel")

    @property
    def is_cone(self) -> bool:
        """Whether rays cross from slice to slice. Those of a tilted parallel beam do too."""
        return isinstance(self.beam, str) and self.beam in ("cone", *POSED)

    @property
    def layer(self) -> str:
        """What messages call one sinogram of the readings."""
        return "row" if self.is_cone else "slice"

    @property
    def distances(self) -> tuple[float, float]:
        """From the source to the axis and to the detector. For fan beams only."""
        assert self.source_to_axis is not None and self.source_to_detector is not None
        return self.source_to_axis, self.source_to_detector

    @property
    def magnification(self) -> float:
        return self.distances[1] / self.distances[0] if self.is_fan else 1.0

    @property
    def cell_at_axis(self) -> tuple[float, float]:
        """A detector cell's (height, width) at the axis; square, if no height is known."""
        width = self.pitch / self.magnification
        return self.row_pitch / self.magnification or self.spacing or width, width

    @property
    def extent(self) -> tuple[float, float]:
        """The image's (height, width)."""
        return self.size[0] * self.pixel * self.aspect, self.size[1] * self.pixel

    @property
    def middle(self) -> np.ndarray:
        """The (x, y, z) of the grid's middle."""
        return np.array([*self.centre, self.elevation])

    def poses(self) -> np.ndarray:
        """(views, 12), as ASTRA has them: source or ray, panel's middle, channel step, row step.

        A 2D geometry is one row at z = 0, as tall as a slice.
        """
        if self.beam in POSED:
            assert self.vectors is not None
            return self.vectors
        level = np.pad(self.view_vectors().reshape(-1, 3, 2), [(0, 0), (0, 0), (0, 1)])
        first, middle, across = level.swapaxes(0, 1)
        up = np.broadcast_to([0, 0, self.row_pitch or self.spacing or self.pixel], across.shape)
        cos, sin, tall = math.cos(self.roll), math.sin(self.roll), up[0, 2] / self.pitch
        steps = cos * across + sin * up / tall, cos * up - sin * across * tall
        return np.hstack([first, middle + self.row_offset * up, *steps])

    def matrices(self) -> np.ndarray:
        """(views, 3, 4), which take (x, y, z, 1) to w (channel, row, 1) on a flat panel.

        w is the point's depth from the source over the panel's, and 1 in a parallel beam.
        """
        return poses.matrices(self.poses(), self.is_fan, (self.rows, self.channels))

    def view_vectors(self) -> np.ndarray:
        """Rows as in ASTRA's `_vec` forms: source or ray, detector centre, channel step.

        They are 2D. A curved detector gives its tangent at the central ray, and a panel on any
        orbit its nominal row.
        """
        if self.vectors is not None and self.beam not in POSED:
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

    def heights(self, slices: range | None = None) -> np.ndarray:
        """z of each slice's middle. `slices` may run past the volume."""
        numbers = np.arange(self.slices) if slices is None else np.asarray(slices)
        return self.elevation + (numbers - (self.slices - 1) / 2) * self.spacing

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

    def with_poses(self, vectors: Any = None, rows: int | None = None) -> "Geometry":
        """The same grid, seen from these poses or else from its own.

        `rows` is for a 2D geometry: its stack has that many rows, and as many slices.
        """
        return self.replace(
            beam="cone_vec" if self.is_fan else "parallel3d_vec",
            vectors=self.poses() if vectors is None else vectors,
            rows=self.rows if self.slices else rows or 1,
            slices=self.slices or rows or 1,
        )

    def simplest(self) -> "Geometry":
        """The same rays as an ideal circle, or as a stack's 2D geometry, if the poses are either.

        Those have faster projectors, and more corrections. The volume keeps its layout.
        """
        panel = self.rows, self.channels
        if self.beam == "cone_vec" and self.rows > 1:
            circle = poses.as_circle(self.poses(), panel, self.middle, bool(self.flipped))
            if circle and abs(math.sin(circle["roll"])) <= _MOST_ROLL:
                return self.replace(**circle, beam="cone", vectors=None)
        if self.beam == "parallel3d_vec" and self.rows == self.slices:
            # A 2D image's y always falls with its row, so a flipped volume needs a mirror.
            mirror = poses.MIRROR if self.flipped else np.ones(12)
            if poses.is_stack(self.poses(), panel, self.spacing, self.elevation):
                level = nearest_circular(poses.in_plane(self.poses() * mirror), fan=False)
                centre = self.centre * mirror[:2] + 0.0  # which leaves no negative zero
                return self.replace(**level, beam="parallel", offset=0.0, centre=centre)
        return self

    def plane(self) -> "Geometry":
        """The 2D geometry of one row: a circle's in the source's plane, and otherwise nominal.

        It leaves out a small roll, and its image is a slice or that slice's mirror image.
        """
        if not self.slices:
            return self
        angles = self.angles if self.vectors is None else self.angles % (2 * np.pi)
        beam = "fan-flat" if self.is_fan else "parallel"
        axis = poses.pivot(self.poses(), self.is_fan, (self.rows, self.channels), self.middle)
        x, y, _ = self.middle - axis * (self.beam in POSED)
        plane = self.replace(beam=beam, angles=angles, vectors=None, spacing=0.0, centre=(x, y))
        if math.cos(self.roll) > 0:
            return plane
        # An upside-down panel's channels run backwards, as in a mirror.
        return plane.replace(angles=np.pi - angles, offset=-self.offset, centre=(x, -y))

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
        if not self.slices:  # it moves none of a slice's rays
            names.remove("spacing")
        return [n for n in names if not np.array_equal(getattr(self, n), getattr(other, n))]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and not self.differences(other)

    def __hash__(self) -> int:
        return hash((self.beam, self.shape, self.size))

    @classmethod
    def from_astra(cls, proj_geom: Mapping[str, Any], vol_geom: Mapping[str, Any]) -> "Geometry":
        """From ASTRA's dicts, 2D or 3D. Rows that each see one slice give a 2D geometry."""
        geometry = cls(**astra_dicts.read(proj_geom, vol_geom)).simplest()
        if proj_geom["type"] == "parallel3d":
            mirrored = -_angles(proj_geom["ProjectionAngles"])
            if geometry.beam == "parallel":  # which needs no vectors
                pitch = proj_geom["DetectorSpacingX"]
                return geometry.replace(vectors=None, angles=mirrored, pitch=pitch)
        return geometry


def _pair(name: str, value: Any) -> np.ndarray:
    values = checks.array(name, value, np.float64).ravel()
    if values.size not in (1, 2):
        raise InputError(f"{name}: expected two numbers, got {values.size}")
    return np.resize(values, 2)


def _angles(value: Any) -> np.ndarray:
    angles = checks.array("angles", [] if value is None else value, np.float64)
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
