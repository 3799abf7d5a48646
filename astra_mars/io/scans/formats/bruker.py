"""Bruker SkyScan: a `.log` file. `docs/scanners.md` gives the sources of its conventions."""

import logging
import re

import numpy as np

from .... import checks
from ..recording import Recording, ScanFile
from .lab_scanner import Description, cone_recording, find_description, numbered

log = logging.getLogger(__name__)


def read(source: ScanFile) -> Recording | None:
    file = find_description(source, (".log",), "Object to Source (mm)")
    if file is None:
        return None
    path, number = file.path, file.number
    views, rows, channels = file.shape("Number of Files", "Number of Rows", "Number of Columns")
    near, far, pixel, pitch = _lengths(file)
    prefix, unread = _part(file)
    digits = file.text("Filename Index Length")
    prefixes = filter(None, (prefix, path.stem))
    files = numbered(path.parent, prefixes, f"{{{digits}}}" if digits.isdecimal() else "{4,8}")
    if len(files) == views - 1 == max(files) - min(files) + 1:
        views -= 1  # some logs count a file that is no projection
    sense = -1 if file.text("Rotation Direction").upper() in ("CW", "C") else 1
    # Lines are counted from the bottom of a projection.
    row_offset = number("Optical Axis (line)", rows / 2) - rows / 2
    values = {
        "source_to_axis": near,
        "source_to_detector": far,
        "pitch": pitch,
        "row_offset": row_offset,
        "angles": sense * number("Rotation Step (deg)") * np.arange(views),
    }
    white = number("Reference Intensity", 0)
    if white and file.text("Flat Field Correction").upper() != "OFF":
        values["incident"] = white
    found = cone_recording("Bruker SkyScan .log", path, files, (views, rows, channels), values)
    if file.text("Scanning Trajectory").upper() not in ("", "ROUND", "CIRCULAR"):
        found.refusal = file.needs("helix", "Scanning Trajectory") or found.refusal
    found.refusal = unread or found.refusal
    found.grid = {"size": channels, "pixel": pixel, "slices": rows, "elevation": row_offset * pixel}
    return found


def _lengths(file: Description) -> tuple[float, float, float, float]:
    """The distances from the source to the axis and the camera, a voxel's width, and the pitch."""
    number, near = file.number, file.number("Object to Source (mm)")
    binning = re.match(r"\d+", file.text("Camera binning"))
    camera = number("Camera Pixel Size (um)", 0) * int(binning[0] if binning else 1) / 1000
    if not (far := number("Camera to Source (mm)", 0)):
        # Some logs have none. With the voxel's size known, any distance gives the same rays.
        pixel = number("Image Pixel Size (um)") / 1000
        far = near * (camera / pixel if camera > pixel else 2)
        far = checks.number("source_to_detector", file.options.get("source_to_detector", far))
    # The image's pixel allows for binning and for any optics, but older logs round it.
    pixel = number("Image Pixel Size (um)", camera * 1000 * near / far or None) / 1000
    pitch = camera if abs(camera * near / far - pixel) < 0.01 * pixel else pixel * far / near
    return near, far, pixel, pitch


def _part(file: Description) -> tuple[str, str | None]:
    """The prefix of the projections' names; and a refusal, if the log is of several parts.

    The parts of a connected scan are `name~00`, `name~01` and so on. The log `name` stands for all
    of them, but gives the prefix of only one.
    """
    prefix, key = file.text("Filename Prefix"), file.options.get("key")
    count = int(file.number("Number of connected scans", 0, low=0, high=100))
    match = re.fullmatch(r"(.*)(~\d\d)", prefix)
    if not match or match[2] in file.path.stem or count == 1:
        if count > 1:
            log.info("%s is one of %d connected scans", file.path.name, count)
        return prefix, None
    if chosen := re.search(r"~\d\d$", str(key)):
        return match[1] + chosen[0], None
    return prefix, (
        f"this is the master log of {count or 'several'} connected scans, which are reconstructed "
        f"one at a time; give a part's own log, such as {prefix}.log, or choose it with --key ~00"
    )
