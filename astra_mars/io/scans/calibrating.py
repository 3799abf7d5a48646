"""Hands an open file's readings to `calibration`, and applies what it finds."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...calibration import quick
from ...calibration.centre_of_rotation import Centre
from ...calibration.sample import Sample
from ...core.angles import axis_channel
from ...core.geometry import Geometry
from ...corrections.raw import Correction
from . import scanner
from .angles import Span, wrapped
from .binned_rows import AnyReader
from .recording import Recording


def calibrated(
    known: Mapping[str, Any],
    span: Span | None,
    found: Recording,
    options: Mapping[str, Any],
    reader: AnyReader,
    correction: Correction,
) -> tuple[Geometry, Correction, str]:
    """The geometry and the correction as the readings show them, and how the axis is known."""
    geometry, skip = scanner.build(known), correction.skip
    if geometry.vectors is not None:
        return geometry, correction, "as given"
    sample = _sample(geometry, reader, correction)
    if span is not None and _may_repeat(span, geometry) and "repeat" not in skip:
        inclusive = wrapped(dataclasses.replace(span, inclusive=True).even(geometry.views))
        geometry = quick.with_range(sample, geometry, inclusive)
        correction = dataclasses.replace(correction, repeat=geometry is not sample.geometry)

    centre, given = Centre(sample, geometry), "offset" in known
    if not found.calibrated:
        centre = quick.with_direction(centre, axis_channel(geometry) if given else None)
    if given:
        if "offset" not in options and "axis" not in options:  # the user's own is obeyed
            quick.check_axis(centre)
        return centre.geometry, correction, "as given"

    stated = [] if "axis" in options else found.axes
    axis, how = quick.choose_axis(centre, [(a + 0.5) / sample.binning - 0.5 for a in stated])
    placed = {"angles": centre.geometry.angles, "offset": scanner.offset_of(axis, known)}
    geometry = scanner.build({**known, **placed})  # the field of view depends on the axis
    if how != "assumed" and "tilt" not in skip:
        if geometry.slices and "roll" not in options:
            geometry = quick.with_roll(sample, geometry)
        elif not geometry.slices and not (options.get("align") and not geometry.is_fan):
            correction = dataclasses.replace(correction, tilt=quick.tilt_of(sample, geometry))
    return geometry, correction, how


def _sample(geometry: Geometry, reader: AnyReader, correction: Correction) -> Sample:
    unscreened = dataclasses.replace(correction, skip=(*correction.skip, "faults"))
    recorded = reader.recorded
    frames = recorded.arrays["readings"]
    return Sample(
        geometry,
        reader.shape[0],
        lambda row: unscreened.apply(reader.read(row), geometry)[0],
        (lambda view: frames.part(view, view + 1, axis=1)[:, 0]) if recorded.has_frames else None,
        reader.factor,
        recorded.crop[1].start,
        correction.skip,
    )


def _may_repeat(span: Span, geometry: Geometry) -> bool:
    """Whether a view at the end of the range would be the first one again."""
    whole = (2 * np.pi,) if geometry.is_fan else (2 * np.pi, np.pi)
    return not span.inclusive and any(abs(abs(span.stop - span.start) - a) < 3e-3 for a in whole)
