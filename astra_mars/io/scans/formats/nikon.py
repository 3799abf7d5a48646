"""Nikon (X-Tek): an `.xtekct` file. `docs/scanners.md` gives the sources of its conventions."""

import logging
import math
import re
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from ...arrays.folder import open_frames
from ..recording import Recording, ScanFile
from .lab_scanner import Description, cone_recording, find_description, numbered

log = logging.getLogger(__name__)

_LEVEL = 0.5  # rows; a tilt that moves the field's edge by less is left out


def read(source: ScanFile) -> Recording | None:
    file = find_description(source, (".xtekct", ".xtekhelixct"), "SrcToObject")
    if file is None:
        return None
    path, number = file.path, file.number
    views, rows, channels = file.shape("Projections", "DetectorPixelsY", "DetectorPixelsX")
    near, far = number("SrcToObject"), number("SrcToDetector")
    pitch, height = number("DetectorPixelSizeX"), number("DetectorPixelSizeY")
    # The axis is given at the object in newer files, and at the detector's two edges in older ones.
    top, bottom = number("CentreOfRotationTop", 0), number("CentreOfRotationBottom", 0)
    aside = number("ObjectOffsetX", 0) * far / near or (top + bottom) / 2
    roll = math.radians(number("ObjectRoll", 0)) or math.atan2(bottom - top, rows * height)
    tilt = -math.radians(number("ObjectTilt", 0))
    values: dict[str, Any] = {
        "source_to_axis": near,
        "source_to_detector": far,
        "pitch": pitch,
        "row_aspect": height / pitch,
        "roll": math.atan2(math.sin(roll), math.cos(roll) * math.cos(tilt)),
        "right_handed": True,
    }
    if abs(tilt) * channels / 2 > _LEVEL:
        values["lamino_angle"] = math.asin(math.cos(roll) * math.sin(tilt))
    if white := number("WhiteLevel", 0):
        values["incident"] = white
    stems = list(dict.fromkeys(filter(None, (file.text("Name"), path.stem))))
    ends = [f"{stem}{end}" for end in (".ang", "_ctdata.txt") for stem in (*stems, "")]
    turned = number("InitialAngle", 0) + number("AngularStep", 360 / views) * np.arange(views)
    values |= file.measured_angles((path.parent / end for end in ends), -turned)

    prefixes = [stem + mark for stem in stems for mark in (file.text("InputSeparator"), "_")]
    inner = path.parent / PureWindowsPath(file.text("InputFolderName")).name
    files = numbered(inner, prefixes) or numbered(path.parent, prefixes)
    (first_row, kept_rows), (first, kept) = _stored(file, files, rows, channels)
    # From the central ray to the middle of the stored frames. The file's Y runs against the rows.
    shift = number("DetectorOffsetX", 0)
    across = shift + (first + (kept - channels) / 2) * pitch
    along = -number("DetectorOffsetY", 0) + (first_row + (kept_rows - rows) / 2) * height
    cos, sin = math.cos(values["roll"]), math.sin(values["roll"])
    values["row_offset"] = (cos * along + sin * across) / height
    found = cone_recording("Nikon .xtekct", path, files, (views, kept_rows, kept), values)
    found.refusal = _helical(file) or found.refusal
    found.grid = _grid(file)
    found.panel_offset = (cos * across - sin * along) / pitch
    if shift or aside:  # with neither, none was measured
        places = (aside - shift, aside + shift, -aside - shift, shift - aside)
        found.axes = [
            (channels - 1) / 2 - first + (place + sin / cos * along) / pitch for place in places
        ]
    return found


def _stored(file: Description, files: dict[int, Path], *whole: int) -> list[tuple[int, int]]:
    """The start and number of the rows and the channels: all, unless only the region was saved."""
    region = [
        (int(file.number(f"RegionStart{axis}", 0)), int(file.number(f"RegionPixels{axis}", 0)))
        for axis in "YX"
    ]
    shape = open_frames(list(files.values())).shape[1:] if files else whole
    cropped = shape != whole and shape == tuple(count for _, count in region)
    return region if cropped else [(0, count) for count in whole]


def _helical(file: Description) -> str | None:
    for key, value in file.values.items():
        if re.search("heli(x|cal)", key) and not re.fullmatch(r"(?i)[0.,]*|false|no|off", value):
            return file.needs("helix", key)
    return file.needs("helix", "Pitch") if "helix" in file.path.suffix.lower() else None


def _grid(file: Description) -> dict[str, Any]:
    counts, sizes = (
        [file.number(f"{key}{a}", 0) for a in "XYZ"] for key in ("Voxels", "VoxelSize")
    )
    if not all((*counts, *sizes)):
        return {}
    # Z is upright, except in files whose slices would then be the only oblong ones.
    across, down, up = (0, 2, 1) if counts[0] == counts[2] != counts[1] else (0, 1, 2)
    grid = {"pixel": sizes[across], "spacing": sizes[up]}
    if any(file.number(f"Offset{axis}", 0) for axis in "XYZ"):
        log.info("%s: its volume is off the axis, so the whole field is taken", file.path.name)
        return grid
    return grid | {"size": (counts[down], counts[across]), "slices": counts[up]}
