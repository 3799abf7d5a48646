"""Projection and FBP of stored arrays, in parts of bounded size."""

import math
from dataclasses import dataclass

import numpy as np

from ..core import cone, regions
from ..core.geometry import Geometry
from ..pipeline.resources import Resources
from ..pipeline.watch import Watch
from ..readings.gaps import fill_rows
from ..runtime.device import to_host
from .scratch import Pieces

READINGS = 2**25  # that are held at a time
_VOXELS = 2**26  # in a strip of the volume
_STRIP = 32  # rows of voxels: strips are multiples of the projector's own tiles


@dataclass(frozen=True)
class Beam:
    """A geometry with its number of detector rows. In a stack, each row sees its own slice."""

    geometry: Geometry
    rows: int

    def seeing(self, slices: range) -> tuple[range, range]:
        """The rows and the views that see these slices."""
        g = self.geometry
        if not g.slices:
            return self._inside(slices), range(g.views)
        return regions.seeing(g, slices, min(cone.radius(g), cone.field_of_view(g)))

    def crossed(self, rows: range, views: range) -> range:
        """The slices that these rays cross, which may lie past the ends of a cone's volume."""
        return regions.slices_crossed(self.geometry, rows, views) if self.geometry.slices else rows

    def existing(self, slices: range) -> range:
        """Those of these slices that can be reconstructed."""
        return slices if self.geometry.slices else self._inside(slices)

    def _inside(self, slices: range) -> range:
        return range(max(slices.start, 0), min(slices.stop, self.rows))

    def blur(self) -> tuple[float, float, float]:
        """The variance of the blur of projecting and then FBP, along z, y and x, in voxels squared.

        Both average over a detector cell. One that is finer than a voxel mixes in only the rim of
        each neighbour.
        """
        g = self.geometry
        cell = g.pitch / g.magnification / g.pixel
        row = g.row_pitch / g.magnification / g.spacing if g.slices else 0.0
        z, y, x = (c / 3 if c < 1 else (1 + c**2) / 6 for c in (row, cell / g.aspect, cell))
        return z, y, x

    def filtered(
        self,
        resources: Resources,
        watch: Watch,
        readings: Pieces,
        slices: range,
        usable: np.ndarray | None = None,
        **window: float | str,
    ) -> np.ndarray:
        """The FBP of these slices, by default with a bare ramp.

        `usable` says which of the detector's rows are; the others are filled in. With none, the
        readings are a residual, which is not continued past the detector's edges.
        """
        g, (rows, views) = self.geometry, self.seeing(slices)
        part = resources.of(regions.cropped(g, rows, slices))
        volume, options = np.zeros((len(slices), *g.size), np.float32), {"cutoff": math.inf}
        options |= window  # type: ignore[arg-type]

        def read(chosen: range) -> np.ndarray:
            watch.poll()
            values = readings.read(rows, chosen, g.channels)
            if usable is not None:
                fill_rows(values, usable[rows.start : rows.stop])
            return values

        if g.slices:
            for chosen in cut(views, READINGS // (len(rows) * g.channels)):
                where = {"device": part.device, "continued": usable is not None}
                part.fbp.add(volume, read(chosen), np.asarray(chosen), **options, **where)
        else:
            sinograms = read(views)

            def fill(index: int) -> None:
                volume[index] = part.fbp(sinograms[index], device=part.device, **options)

            part.each(fill, range(len(slices)))
        return volume

    def projected(
        self,
        resources: Resources,
        watch: Watch,
        volume: Pieces,
        slices: range,
        rows: range,
        views: range,
        less: Pieces | None = None,
    ) -> np.ndarray:
        """A x with lengths in pixels, for these rays and these slices of x = `volume` - `less`."""
        g = regions.cropped(self.geometry, rows, slices, np.asarray(views))
        height, width = g.size

        def read(strip: range) -> np.ndarray:
            watch.poll()
            values = volume.read(slices, strip, width)
            if less is not None:
                values -= less.read(slices, strip, width)
            return values

        if not g.slices:
            return _forward(resources.of(g), read(range(height)))
        readings, y = np.zeros(g.readings_shape, np.float32), g.pixel_centres()[1]
        most = max(_VOXELS // (len(slices) * width * _STRIP), 1) * _STRIP
        for first in range(0, height, most):
            strip = range(first, min(first + most, height))
            middle = g.centre[0], (y[strip[0]] + y[strip[-1]]) / 2
            part = resources.of(g.replace(size=(len(strip), width), centre=middle))
            readings += _forward(part, read(strip))
        return readings


def _forward(resources: Resources, volume: np.ndarray) -> np.ndarray:
    operator, device = resources.slab_operator(len(volume)), resources.device
    with device.use():
        return to_host(operator.forward(device.put(volume)))


def cut(whole: range, most: int) -> list[range]:
    """Into nearly equal parts, of at most this many but at least one."""
    count = math.ceil(len(whole) / max(most, 1))
    return [whole[k * len(whole) // count : (k + 1) * len(whole) // count] for k in range(count)]
