"""Bruker SkyScan: a `.log` file. `docs/scanners.md` gives the sources of its conventions."""

import re

import numpy as np

from ..recording import Recording, ScanFile
from .description import cone_recording, find_description, numbered


def read(source: ScanFile) -> Recording | None:
    file = find_description(source, (".log",), "Object to Source (mm)")
    if file is None:
        return None
    path, number = file.path, file.number
    views, rows, channels = file.shape("Number of Files", "Number of Rows", "Number of Columns")
    near, far = number("Object to Source (mm)"), number("Camera to Source (mm)")
    # The image's pixel allows for binning and for any optics, but older logs round it.
    binning = re.match(r"\d+", file.text("Camera binning"))
    camera = number("Camera Pixel Size (um)", 0) * int(binning[0] if binning else 1) / 1000
    pixel = number("Image Pixel Size (um)", camera * 1000 * near / far or None) / 1000
    pitch = camera if abs(camera * near / far - pixel) < 0.01 * pixel else pixel * far / near

    digits = file.text("Filename Index Length")
    prefixes = filter(None, (file.text("Filename Prefix"), path.stem))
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
        found.refusal = file.unsupported("helical (spiral)", "Scanning Trajectory")
    found.grid = {"size": channels, "pixel": pixel, "slices": rows, "elevation": row_offset * pixel}
    return found
