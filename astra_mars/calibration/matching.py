"""Projection matching on one coarse detector.

    min over x, m of   | F (y - A(m) x) |^2

`x` is a volume, and `m` the scanner's movement. Each step of Gauss and Newton's method fits both at
once, so a movement counts only by what no change of the volume would explain. `F` is the root of
the ramp filter. With it `A'F'FA` is nearly the identity, so a few conjugate gradients fit `x`; and
smooth errors, such as scatter or beam hardening, count for little.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from ..core.geometry import Geometry
from ..projectors.cone.cpu import ConeOperator
from ..runtime.threads import Workers
from .coarse import Coarse
from .movement import Movement, directions

_ITERATIONS = 30  # of conjugate gradients, at most
# They stop at a step that takes off less than this share of the misfit: of the readings; of a
# derivative, which only sets the length of a step; and of the volume that the others start from.
_GAIN, _SLOPE_GAIN, _FIRST_GAIN = 0.005, 0.05, 0.05
_BLUR = 0.5  # bins, in `F`; the finest detail is where the voxels fit the readings worst
_RARE = 0.05  # of the views; a voxel that fewer see is weighed as if these did
_NUDGE = 0.5  # bins that a shadow moves each way, for a derivative
_DAMPING = 1e-3  # of the best shift's curvature, so that a shift which nothing shows stays put
_LONGEST = 2.0  # bins that a view may move in one step
_TILES = 12  # along each side of the panel, whose scatter shows how far a fit can be trusted
_GROUPS = 24  # of neighbouring views, likewise
_CORRELATED = 4.0  # bins that share their noise, after the blur


class Unknown(NamedTuple):
    """One of a `Movement`'s values."""

    reach: float  # how far a unit of it moves the farthest ray, at the object
    usual: float  # about the most that it is ever wrong by
    doubt: float = 2.0  # times the least movement of that ray, as most rays move much less


class Explained(NamedTuple):
    """Filtered readings as the sum of a volume's projection, of shifts, and of the rest."""

    volume: np.ndarray
    shifts: np.ndarray
    rest: np.ndarray


class Estimate(NamedTuple):
    """Where the cost is lowest, with its curvature there and the covariance of that place."""

    values: np.ndarray
    curvature: np.ndarray
    covariance: np.ndarray


class Matching:
    """Call `linearise`, and then `estimate` and `move` by turns."""

    def __init__(
        self, coarse: Coarse, movement: Movement, unknowns: Mapping[str, Unknown], workers: Workers
    ) -> None:
        self.movement, self.unknowns = movement, unknowns
        self._coarse, self._workers, self._height = coarse, workers, movement["height"]
        self._scene = scene = coarse.scene(movement.poses(coarse.geometry))
        self._known = np.isfinite(coarse.values).astype(np.float32)
        self._ramp = _root_ramp(scene.channels)
        self._readings = self._filtered(np.nan_to_num(coarse.values))
        self._operator = self._projector(movement)
        # The grid's cylinder, with more weight on the voxels that few views see.
        (x, y), seen = (
            (np.linspace(-1, 1, n) for n in scene.size),
            self._operator.adjoint(self._known),
        )
        self._preconditioner = (np.hypot(x, y[:, None]) <= 1) / (seen + _RARE * seen.max())
        self._slopes = np.zeros((2, *self._readings.shape), np.float32)
        self._shifts = Shifts(self._slopes, coarse.geometry)
        self.restart()

    def restart(self) -> None:
        """Fit the volume anew. One that has fitted the noise holds the geometry where it was."""
        shifts, self._shifts = self._shifts, Shifts(0 * self._slopes, self._coarse.geometry)
        self._volume, _, self._rest = self._explain(self._readings, _FIRST_GAIN)
        self._shifts = shifts

    def linearise(self) -> None:
        """Find the derivatives of the projections, and what the volume cannot mimic of each."""
        nudge = _NUDGE * self._coarse.voxel
        # One slice cannot move along the axis, and a curved detector has no vectors to hold shifts.
        flat = self._coarse.geometry.beam != "fan-curved"
        for k in np.flatnonzero([flat, self._scene.rows > 1]):
            self._slopes[k] = self._slope(shifts=nudge * np.eye(2)[k]) / np.float32(nudge)
        self._shifts = Shifts(self._slopes, self._coarse.geometry)
        self._parts: list[Explained] = []
        for name, unknown in self.unknowns.items():
            step = min(nudge / unknown.reach, unknown.usual)
            slope = self._slope(**{name: step}) / np.float32(step)
            self._parts.append(self._explain(slope, _SLOPE_GAIN))

    def estimate(self) -> Estimate:
        """The unknowns that would fit best."""
        residual = self._readings - self._filtered(self._operator.forward(self._volume))
        self._found = found = self._explain(residual, _GAIN)
        slopes = np.array([part.rest for part in self._parts])
        flat, now = slopes.reshape(len(slopes), -1), self.values()
        usual = np.array([unknown.usual for unknown in self.unknowns.values()])
        prior = _CORRELATED * np.mean(found.rest**2, dtype=float) / usual**2
        curvature = flat @ flat.T + np.diag(prior + 1e-30)
        step = np.linalg.solve(curvature, flat @ found.rest.ravel() - prior * now)
        # Errors may stay with some views, or with a part of the panel.
        pulls = slopes * (found.rest - np.tensordot(step.astype(np.float32), slopes, 1))
        groups = np.hstack([_by_tile(pulls.sum(2)), _sums(pulls.sum((1, 3)), _GROUPS, 1)])
        scatter = np.linalg.solve(curvature, groups)
        return Estimate(now + step, curvature, scatter @ scatter.T)

    def move(self, values: np.ndarray) -> float:
        """Take these values of the unknowns, with the volume and the shifts that suit them.

        Returns:
            The farthest that a view has shifted, in bins.
        """
        steps, found = values - self.values(), self._found
        for step, part in zip(steps.tolist(), self._parts, strict=True):
            found = Explained(*(a - step * b for a, b in zip(found, part, strict=True)))
        longest = _LONGEST * self._coarse.voxel
        shifts = self.movement.shifts + found.shifts.clip(-longest, longest)
        shifts = self._shifts.without_mean_pose(shifts) - self.movement.shifts
        kept = {name: float(v) for name, v in zip(self.unknowns, values, strict=True)}
        self.movement = Movement(self.movement.shifts + shifts, {**self.movement.values, **kept})
        self._volume = self._volume + found.volume
        self._operator, self._rest = self._projector(self.movement), found.rest
        return float(np.abs(shifts).max() / self._coarse.voxel)

    def shift_errors(self) -> np.ndarray:
        """(views, 2): the standard error of each shift, from how the tiles of its view disagree."""
        pulls = _by_tile((self._slopes * self._rest).transpose(2, 0, 1, 3))
        return np.linalg.norm(self._shifts.inverse @ pulls, axis=2)

    def misfit(self) -> np.ndarray:
        """For each view, the RMS of what is left unexplained, over that of all the readings."""
        return np.sqrt(np.mean(self._rest**2, (0, 2)) / (np.mean(self._readings**2) or 1))

    def values(self) -> np.ndarray:
        return np.array([self.movement[name] for name in self.unknowns])

    def _projector(self, movement: Movement) -> ConeOperator:
        g = self._coarse.geometry
        # The grid rises with the panel, so that the object stays in the same voxels.
        elevation = self._scene.elevation + (movement["height"] - self._height) / g.magnification
        vectors = self._coarse.binned(movement.poses(g))
        return ConeOperator(
            self._scene.replace(vectors=vectors, elevation=elevation), self._workers
        )

    def _slope(self, **nudge: Any) -> np.ndarray:
        back = {name: -by for name, by in nudge.items()}
        sides = (self._projector(self.movement.plus(**by)) for by in (nudge, back))
        return self._filtered(np.subtract(*(side.forward(self._volume) for side in sides)) / 2)

    def _filtered(self, readings: np.ndarray) -> np.ndarray:
        return (self._known * readings) @ self._ramp

    def _explain(self, filtered: np.ndarray, gain: float) -> Explained:
        """Conjugate gradients on the volume. The shifts are solved for exactly at every step."""
        shifts, rest = self._shifts.fit(filtered)
        volume = direction = np.zeros(self._scene.grid, np.float32)
        before = np.inf
        for _ in range(_ITERATIONS):
            gradient = self._operator.adjoint(self._known * (rest @ self._ramp))
            downhill = self._preconditioner * gradient
            if not (size := float(np.vdot(gradient, downhill))):
                break
            direction, before = downhill + size / before * direction, size
            seen = self._filtered(self._operator.forward(direction))
            moved, left = self._shifts.fit(seen)
            step = size / float(np.vdot(seen, left))
            volume, shifts, rest = (
                volume + step * direction,
                shifts - step * moved,
                rest - step * left,
            )
            if step * size < gain * np.vdot(rest, rest):
                break
        return Explained(volume, shifts, rest)


class Shifts:
    """The least-squares fit of two shifts to each view, given their derivatives.

    A movement of the whole object would explain some shifts equally well, and the offset explains a
    constant one. Those are left out, so the mean pose stays as it is.
    """

    def __init__(self, slopes: np.ndarray, geometry: Geometry) -> None:
        self._slopes = slopes
        curvature = np.einsum("arvc,brvc->vab", slopes, slopes).astype(float)
        damping = _DAMPING * np.trace(curvature.mean(0)) + 1e-30
        self.inverse = np.linalg.inv(curvature + damping * np.eye(2))
        self._fixed = _mean_pose(geometry, np.transpose(slopes.any((1, 3))))
        self._give = self.inverse @ self._fixed
        self._stiffness = np.linalg.pinv(np.einsum("vai,vaj->ij", self._fixed, self._give))

    def fit(self, filtered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shifts, (views, 2), and what they leave."""
        pulls = np.einsum("arvc,rvc->va", self._slopes, filtered)
        shifts = np.einsum("vab,vb->va", self.inverse, pulls)
        shifts -= self._give @ (self._stiffness @ np.einsum("vai,va->i", self._fixed, shifts))
        return shifts, filtered - np.einsum("arvc,va->rvc", self._slopes, shifts.astype(np.float32))

    def without_mean_pose(self, shifts: np.ndarray) -> np.ndarray:
        return shifts - self._fixed @ np.einsum("vai,va->i", self._fixed, shifts)


def _root_ramp(channels: int) -> np.ndarray:
    """`F` as a symmetric matrix. Cosines continue a view past its ends without a step."""
    cosines, waves = fft.dct(np.eye(channels), norm="ortho"), np.arange(channels)
    gains = np.sqrt(waves + 0.5) * np.exp(-0.5 * (_BLUR * np.pi * waves / channels) ** 2)
    return (cosines * gains @ cosines.T).astype(np.float32)


def _mean_pose(geometry: Geometry, free: np.ndarray) -> np.ndarray:
    """(views, 2, n): an orthonormal basis of the shifts that only move the object or the axis."""
    _, across, up = directions(geometry)
    shifts = np.stack([np.c_[across, np.ones(len(up))], np.c_[up, np.zeros(len(up))]], 1)
    basis, sizes, _ = np.linalg.svd((shifts * free[..., None]).reshape(-1, 4), full_matrices=False)
    return (basis * (sizes > 1e-6)).reshape(-1, 2, 4)


def _by_tile(values: np.ndarray) -> np.ndarray:
    """Sums over tiles of the last two axes, which become one."""
    tiles = _sums(_sums(values, _TILES, -1), _TILES // 3, -2)
    return tiles.reshape(*values.shape[:-2], -1)


def _sums(values: np.ndarray, groups: int, axis: int) -> np.ndarray:
    count = values.shape[axis]
    return np.add.reduceat(values, np.unique(np.arange(groups) * count // groups), axis)
