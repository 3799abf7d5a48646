"""Filtered back projection in 3D (Feldkamp, Davis and Kress, 1984), for views that turn on an axis.

The readings go to a panel that is upright along that axis, where each row is weighted and filtered
as a fan beam's is. The projector's adjoint then back-projects: but for a factor on each reading, it
has FDK's inverse square of the depth.
"""

import math

import numpy as np

from ...core import regions
from ...core.geometry import Geometry
from ...errors import MarsError
from ...runtime.device import Device
from ...runtime.threads import Workers
from .coarse import Coarse
from .cpu import HELD, Pair, batches
from .cuda import CudaConeOperator
from .row_filter import RowFilter
from .scene import Grid, Poses


class FDK:
    """The tables for one geometry, which are small and quick to make.

    `whole` is the scan that `geometry` was cut from, if it was.

    Attributes:
        filtered: whether a filtered back projection applies to these views, so that `add` works.
        complete: whether that gives the whole image, so that `fill` has nothing to do.
    """

    def __init__(self, geometry: Geometry, workers: Workers, whole: Geometry | None = None) -> None:
        self._geometry, self._workers, self._whole = geometry, workers, whole or geometry
        self._poses, self._grid = Poses.of(geometry), Grid.of(geometry)
        self._filter = RowFilter.of(self._poses, self._grid, circle=geometry.vectors is None)
        self._plate = regions.is_steep(self._whole)
        self.filtered = self._filter is not None
        self.complete = self.filtered and not self._plate

    def runs_on(self, device: Device) -> bool:
        """Whether the views are back-projected on a GPU."""
        return device.gpu is not None

    def __call__(
        self,
        sinogram: np.ndarray,
        cutoff: float,
        device: Device | None = None,
        window: str = "hann",
    ) -> np.ndarray:
        """The volume, with a window along the rows that ends at `cutoff` times Nyquist."""
        volume = np.zeros(self._geometry.grid, np.float32)
        if self.filtered:
            self.add(volume, sinogram, slice(None), cutoff, device, window=window)
        self.fill(volume, sinogram)
        return volume

    def fill(self, volume: np.ndarray, sinogram: np.ndarray) -> None:
        """Add what `add` leaves out, from a coarse solve that reads a few of the views.

        In laminography that is a cone of frequencies, which holds most of a plate's attenuation.
        Where no filter applies it is the whole image.
        """
        if self.complete:
            return
        grid = self._grid.spanning(Grid.of(self._whole))
        coarse = Coarse(self._poses, grid, self._plate, self._workers)
        image = coarse.solve(sinogram)
        if self.filtered and (tables := RowFilter.of(coarse.poses, coarse.grid)) is not None:
            views = np.arange(coarse.poses.shape[1])
            filtered = tables.apply(coarse.operator.forward(image), views, math.inf, "hann", True)
            image -= Pair(tables.wide, coarse.grid, self._workers).adjoint(filtered)
        coarse.add(volume, self._grid, image)

    def add(
        self,
        volume: np.ndarray,
        readings: np.ndarray,
        views: slice | np.ndarray,
        cutoff: float,
        device: Device | None = None,
        continued: bool = True,
        window: str = "hann",
    ) -> None:
        """Add some views' part of the image to `volume`. `readings` hold just those views.

        Where the panel ends inside the object, the readings are continued: sideways as a round
        object's, and up and down by the last row. So the object has no bright rim or dark ends.
        Without `continued` they only fade sideways, and the image is linear in the readings.
        An infinite `cutoff` leaves the bare ramp.
        """
        if (tables := self._filter) is None:
            raise MarsError("these views do not turn about one axis, so FDK cannot take them")
        chosen = np.arange(self._geometry.views)[views]

        def filtered(some: np.ndarray) -> np.ndarray:
            return tables.apply(readings[:, some], chosen[some], cutoff, window, continued)

        g, poses, workers = self._geometry, tables.wide.part(chosen), self._workers
        if device is None or not self.runs_on(device):
            Pair(poses, self._grid, workers).add_adjoint(volume, filtered)
            return
        for batch in batches(poses, HELD):
            parts = workers.map(filtered, (batch[part] for part in batches(poses.part(batch))))
            volume += CudaConeOperator(g, device, poses.part(batch)).adjoint(np.hstack(parts))
