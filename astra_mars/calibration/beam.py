"""Settles how much scatter and beam hardening to take out of a scan, and says what was found."""

import contextlib
import dataclasses
import logging
import math
import warnings
from collections.abc import Callable, Collection

import numpy as np

from ..core import poses
from ..core.geometry import Geometry
from ..core.scan import Scan
from ..corrections.beam import BeamCorrection, transmission_of
from ..corrections.beam_level import find_levels
from ..corrections.scatter import Overview, Shape, integrals_of, less_haze
from ..errors import InputError, MarsWarning
from ..readings.gaps import fill_rows, filled
from ..readings.rough import binning_of, in_bins
from .cupping import Cupping, fit_cupping

log = logging.getLogger(__name__)

_ROWS = 24  # of an overview, at most
_FITTED = 4  # of those rows
_LEVEL = math.tan(math.radians(2))  # a row whose rays are no steeper is a 2D scan


def settle_beam(
    read: Callable[[int], Scan],
    rows: int,
    geometry: Geometry,
    scatter: float | None,
    hardening: float | None,
    skip: Collection[str] = (),
    has_flat: bool = True,
) -> BeamCorrection:
    """The correction for these amounts. One that is None is found from the readings.

    `read` gives any of the scan's detector rows, or raises an InputError. It `has_flat` unless
    the beam's level was taken from its own air.
    """
    if scatter == 0 and hardening is not None:
        return BeamCorrection(skip, hardening)
    slopes = _slopes(geometry, rows)
    overview, shape = _overview(read, rows, int(slopes.argmin()), geometry, skip), Shape()
    if scatter is None or hardening is None:
        rest = less_haze(overview.transmission, overview.haze(scatter or 0, shape))
        level = np.flatnonzero(slopes[overview.rows] < _LEVEL).tolist()
        fitted = sorted(level, key=lambda row: -integrals_of(rest[row]).std())[:_FITTED]
        remaining = dataclasses.replace(overview, transmission=rest)
        found = fit_cupping(remaining, fitted, geometry, hardening is not None, has_flat)
        _report(found, scatter, hardening)
        found = found or Cupping()
        if scatter is None:
            scatter, shape = float(f"{found.scatter:.3g}"), found.shape
        if hardening is None:
            hardening = float(f"{found.hardening:.4g}")
    if not scatter:
        return BeamCorrection(skip, hardening)
    log.info("scatter: a haze of %.3g of the open beam is taken off behind the object", scatter)
    return BeamCorrection(skip, hardening, scatter, overview.haze(scatter, shape), overview)


def _slopes(geometry: Geometry, rows: int) -> np.ndarray:
    """How steep each row's rays are, at most."""
    g = geometry
    if not g.slices:
        return np.zeros(rows)
    first, middle, _, up = poses.parts(g.poses())
    ray = middle - first if g.is_fan else first
    rise = ray[:, 2] + np.outer(np.arange(rows) - (rows - 1) / 2, up[:, 2]) * g.is_fan
    return np.abs(rise).max(1) / np.hypot(ray[:, 0], ray[:, 1]).mean()


def _overview(
    read: Callable[[int], Scan], rows: int, through: int, geometry: Geometry, skip: Collection[str]
) -> Overview:
    """Of evenly spaced rows, one of which is `through`."""
    g, step = geometry, math.ceil(rows / _ROWS)
    chosen, binning = range(through % step, rows, step), binning_of(g)
    bins = g.channels // binning
    passed, known = np.ones((len(chosen), g.views, bins), np.float32), np.zeros(len(chosen), bool)
    for index, row in enumerate(chosen):
        with contextlib.suppress(InputError):  # it is reported when it is reconstructed
            whole = transmission_of(read(row))
            whole, known[index] = filled(whole, np.isfinite(whole)), np.isfinite(whole).any()
            passed[index] = in_bins(whole, binning)
    fill_rows(passed, known)
    found = None if "levels" in skip else find_levels(integrals_of(passed.mean(0)), g.angles)
    levels = np.zeros(g.views, np.float32) if found is None else found.astype(np.float32)
    height, width = g.cell_at_axis
    passed *= np.exp(levels[:, None])
    return Overview(passed, chosen, binning, step * height / (binning * width), levels)


def _report(found: Cupping | None, scatter: float | None, hardening: float | None) -> None:
    """`scatter` and `hardening` are as they were given, and None where they were to be found."""
    asked = {"scatter": scatter is None, "beam hardening": hardening is None}
    if found is None:
        what = {"scatter": "scatter there is", "beam hardening": "the beam hardens"}
        _warn(
            "the projections do not show how much "
            f"{' or '.join(what[n] for n in what if asked[n])}, so they are left as they are. "
            "That takes a level orbit of half a turn or more, air beside the object in every "
            "view, and little noise; give a number in place of auto"
        )
        return
    if found.ambiguous:
        taken = "scatter" if found.scatter else "beam hardening"
        _warn(
            "scatter cannot be told from beam hardening here, so all of the cupping is taken for "
            f"{taken}. The image will be flat, but its values may be off"
        )
    if found.hardening and asked["beam hardening"]:
        log.info("beam hardening: each line integral y becomes y + %.4g y^2", found.hardening)
    for name, amount, given in (
        ("scatter", found.scatter, scatter),
        ("beam hardening", found.hardening, hardening),
    ):
        if asked[name] and not amount and not found.ambiguous:
            log.info("the projections show no %s, so none is corrected", name)
        elif amount and given == 0:
            log.info("the projections show %s; --%s auto corrects it", name, name.replace(" ", "-"))


def _warn(message: str) -> None:
    warnings.warn(message, MarsWarning, stacklevel=3)
