"""Alignment: the geometry with which a coarse reconstruction best explains the readings."""

import logging
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ..core.geometry import Geometry
from ..core.scan import Scan
from ..errors import InputError, MarsWarning
from ..runtime.threads import Workers
from .coarse import HALF_FIELD, Coarse
from .matching import Estimate, Matching, Unknown
from .movement import Movement
from .outcome import Alignment
from .support import supported_shifts, supported_values

log = logging.getLogger(__name__)

_FINEST = 80  # bins across the finest detector, unless a quarter of the channels is more
_FINEST_SLICE = 192  # the same for one slice, which costs little
_COARSEST = 20  # bins across the first detector, or up to twice as many
_MOST_READINGS = 2**23  # on the finest detector; the fit holds about 25 arrays of that size
_FEWEST_VIEWS, _FEWEST_CHANNELS, _FEWEST_ROWS = 8, 16, 8  # a thinner stack is taken as one slice
_STEPS = 8  # on one detector, at most
_ROUGH, _SETTLED = 0.15, 0.04  # bins that a last step may move: on the way, and at the end
_SHIFTS = 3  # times that, for the view that moves most
_STALE = 0.7  # of the misfit: once it has fallen so far, the image is sharper than its derivatives
_CHANCE = 2.5  # standard errors that a step may be due to noise
_MOST_GAIN = 4.0  # by which a step is lengthened
_BAD_VIEW = 5.0  # times the median misfit, which no shift has cured
_LEAST, _LEAST_BINS = 0.08, 0.04  # channels, and bins, that a finding must move the rays by
_WORSE = 1.2  # times the misfit before: a fit that ends there has failed


def align(scan: Scan, *, threads: int | None = None) -> Scan:
    """The scan, with its geometry fitted to its readings. `docs/alignment.md` has the details.

    What the readings do not plainly support stays as it was given. The findings are logged.

    Args:
        threads: at most this many are used; by default, one for each core.
    """
    if not isinstance(scan, Scan):
        raise InputError(f"scan: expected a Scan, got {type(scan).__name__}")
    scan.check_whole()
    found = fit(scan.geometry, scan.slices, scan.slice, threads)
    log.info("%s", found.describe())
    return scan.replace(geometry=found.geometry)


def fit(
    geometry: Geometry, rows: int, read: Callable[[int], Scan], threads: int | None = None
) -> Alignment:
    """Align a scan of so many detector rows, each of which is read once."""
    g, workers = geometry, Workers(threads)
    if g.views < _FEWEST_VIEWS or g.channels < _FEWEST_CHANNELS:
        raise InputError(
            f"align: expected at least {_FEWEST_VIEWS} views of {_FEWEST_CHANNELS} channels, got "
            f"{g.views} of {g.channels}"
        )
    levels = [Coarse.read(g, rows, read, _finest_panel(g, rows))]
    if not np.isfinite(levels[0].values).any():
        raise InputError("align: expected usable readings, got none with any weight")
    while levels[0].values.shape[2] >= 2 * _COARSEST:
        levels.insert(0, levels[0].halved())

    given, finest = Movement(np.zeros((g.views, 2))), levels[-1]
    unknowns = _unknowns(g, rows, solid=len(finest.values) > 1)
    start, movement = _first_fit(levels, given, unknowns, workers)
    for level in levels[1:-1]:
        movement = _settle(level, movement, _large(unknowns), workers)[0].movement
    matching, estimate = _settle(finest, movement, unknowns, workers, _SETTLED)
    movement = _supported(matching, estimate, start, finest)

    before = after = Matching(finest, given, {}, workers).misfit()
    if not movement.is_none:
        after = Matching(finest, movement, {}, workers).misfit()
    if not np.mean(after) <= _WORSE * np.mean(before):
        message = "the alignment fits the projections worse, so the geometry stays as given"
        warnings.warn(f"{message}; check the angles and the distances", MarsWarning, stacklevel=3)
        movement, after = given, before
    return Alignment(g, movement.applied(g, rows), movement, before, after)


def _first_fit(
    levels: list[Coarse], given: Movement, unknowns: Mapping[str, Unknown], workers: Workers
) -> tuple[Movement, Movement]:
    """Where the fit starts, and where it stands after the coarsest detector.

    Views that fit nowhere, such as blank ones, are taken out of all the levels.
    """
    level, g = levels[0], levels[0].geometry
    starts = [given]
    if g.vectors is None and "slant" in unknowns and abs(g.offset) > HALF_FIELD * g.channels:
        # A half-field scan is made by moving the panel, or else the stage.
        aside = g.offset * g.pitch
        turn = -math.atan2(aside, g.distances[1])  # the source stays at its angle
        starts.append(given.plus(offset=-aside, stage=aside / g.magnification, turn=turn))
    fits = [_settle(level, start, _large(unknowns), workers)[0] for start in starts]
    # Both fit about equally well, but the wrong one needs every view shifted.
    needs = [np.mean(fit.movement.shifts[:, 0] ** 2) for fit in fits]
    best = int(needs[-1] < needs[0] - (_LEAST_BINS * level.voxel) ** 2)
    movement, misfit = fits[best].movement, fits[best].misfit()
    bad = misfit > _BAD_VIEW * np.median(misfit)
    for each in levels:
        each.values[:, bad] = np.nan
    return starts[best], replace(movement, shifts=movement.shifts * ~bad[:, None])


def _settle(
    level: Coarse,
    movement: Movement,
    unknowns: Mapping[str, Unknown],
    workers: Workers,
    tolerance: float = _ROUGH,
) -> tuple[Matching, Estimate]:
    """Step until no unknown and no view moves by more than `tolerance` bins."""
    matching, linearised = Matching(level, movement, unknowns, workers), math.inf
    least = tolerance * level.voxel / np.array([unknown.reach for unknown in unknowns.values()])
    gains, taken, before = np.ones(len(least)), np.zeros(len(least)), np.zeros(len(least))
    for _ in range(_STEPS):
        if (misfit := matching.misfit().mean()) < _STALE * linearised:
            matching.linearise()
            linearised = misfit
        estimate, now = matching.estimate(), matching.values()
        steps, errors = estimate.values - now, np.sqrt(np.diag(estimate.covariance))
        # Steps fall short where the volume nearly mimics an unknown. A secant shows by how much.
        secant = taken != 0
        gains[secant] = 1 / np.clip((before - steps)[secant] / taken[secant], 1 / _MOST_GAIN, 1)
        moving = np.abs(steps) > np.maximum(_CHANCE * errors, least / gains)
        taken, before = gains * steps * moving, steps
        covariance = estimate.covariance * np.outer(gains, gains)
        estimate = Estimate(now + gains * steps, estimate.curvature, covariance)
        shifted = matching.move(estimate.values)
        if moving.any():
            matching.restart()
        elif shifted < _SHIFTS * tolerance:
            break
    return matching, estimate


def _supported(matching: Matching, estimate: Estimate, start: Movement, level: Coarse) -> Movement:
    """The fitted movement, with what may be noise put back to the start."""
    g, unknowns = level.geometry, matching.unknowns
    least = max(_LEAST * g.pitch / g.magnification, _LEAST_BINS * level.voxel)
    changes = estimate._replace(values=estimate.values - [start[name] for name in unknowns])
    values = supported_values(changes, [least * u.doubt / u.reach for u in unknowns.values()])
    directions = zip(matching.movement.shifts.T, matching.shift_errors().T, strict=True)
    shifts = np.stack([supported_shifts(*direction, least) for direction in directions], 1)
    movement = start.plus(shifts, **dict(zip(unknowns, values.tolist(), strict=True)))
    if g.vectors is None and movement["slant"] and not movement["stage"]:
        # A panel that is square to the ray through the axis was moved itself. If it is not, the
        # stage is more likely to be out of place.
        aside = (g.offset * g.pitch + movement["offset"]) / g.distances[1]
        if abs(movement["slant"]) > abs(aside) / 2 > 0:
            return movement.by_the_stage(g)
    return movement


def _finest_panel(g: Geometry, rows: int) -> tuple[int, int]:
    """Its rows and channels. A stack that is thin, or of fan beams, is averaged into one slice."""
    if rows == 1 or (not g.slices and (g.is_fan or rows < _FEWEST_ROWS)):
        return 1, min(g.channels, _FINEST_SLICE)
    height = rows * (g.row_pitch or g.spacing or g.pixel) / g.pitch  # in channels
    factor: float = min(math.ceil(g.channels / _FINEST), 4)
    factor = max(factor, math.sqrt(min(height, rows) * g.views * g.channels / _MOST_READINGS))
    return min(max(round(height / factor), 4), rows), round(g.channels / factor)


def _unknowns(g: Geometry, rows: int, solid: bool) -> dict[str, Unknown]:
    """Those that this kind of scan can show."""
    zoom = g.magnification
    wide = (g.channels / 2 + abs(g.offset)) * g.pitch / zoom
    tall = rows / 2 * (g.row_pitch or g.spacing or g.pixel) / zoom
    fan = wide / g.distances[0] if g.is_fan else 0.0
    unknowns = {"offset": Unknown(1 / zoom, g.channels * g.pitch / 4, doubt=1)}
    if g.is_fan and g.beam != "fan-curved":
        unknowns["cone"] = Unknown(wide * fan / 2, 0.3)
        unknowns["slant"] = Unknown(wide * fan, 0.2, doubt=1)
    if solid:
        unknowns["roll"] = Unknown(max(wide, tall), 0.1)
    if solid and g.is_fan:
        # It also moves the whole object, so a wrong height does more harm than a right one mends.
        unknowns["height"] = Unknown(fan / zoom, tall * zoom / 2, doubt=4)
    # From a source on a circle, a tilted panel shows exactly what a tapered object would.
    if solid and (not g.is_fan or np.ptp(g.poses()[:, 2]) > tall):
        unknowns["tilt"] = Unknown(tall * fan or wide, 0.05)
    return unknowns


def _large(unknowns: Mapping[str, Unknown]) -> dict[str, Unknown]:
    """Those that can be many bins out, and so must be caught on a coarse detector."""
    return {name: unknowns[name] for name in ("offset", "roll") if name in unknowns}
