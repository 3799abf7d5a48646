"""Phoenix (GE, Waygate): a `.pca` file. `docs/scanners.md` gives the sources of its conventions."""

import logging
import warnings

import numpy as np

from ....errors import MarsWarning
from ..recording import Recording, ScanFile
from .lab_scanner import Description, cone_recording, find_description, numbered

log = logging.getLogger(__name__)

_UPRIGHT = 1.0  # degrees; a smaller tilt of the axis is a flaw of alignment, and no design


def read(source: ScanFile) -> Recording | None:
    file = find_description(source, (".pca",), "Geometry/FOD")
    if file is None:
        return None
    path, number = file.path, file.number
    shape = views, rows, channels = file.shape("CT/NumberImages", "Image/DimY", "Image/DimX")
    near, far = number("Geometry/FOD"), number("Geometry/FDD")
    # The voxel allows for binning, in the detector and after it, as the detector's pixel does not.
    pixel = number("Geometry/VoxelSizeX")
    spacing = number("Geometry/VoxelSizeY", pixel)
    values = {
        "source_to_axis": near,
        "source_to_detector": far,
        "pitch": float(f"{pixel * far / near:.5g}"),
        "row_aspect": spacing / pixel,
        "row_offset": (rows - 1) / 2 - number("Geometry/cy", (rows - 1) / 2),
    }
    if white := number("Image/FreeRay", 0):
        values["incident"] = white
    nominal = number("CT/RotationSector", 360) * np.arange(views) / views
    values |= file.measured_angles([path.with_suffix(".pcp")], nominal)

    files = numbered(path.parent, (path.stem + mark for mark in ("", "_", " ")))
    found = cone_recording("Phoenix .pca", path, files, shape, values)
    found.refusal = _unknown_orbit(file) or found.refusal
    found.grid = {"size": channels, "pixel": pixel, "slices": rows, "spacing": spacing}
    middle, shift = number("Geometry/cx", (channels - 1) / 2), number("Geometry/CalibValue", 0)
    found.axes = [middle + shift, middle - shift, middle]
    if not (number("DetectorShift/Enable", 0) or number("Axis/XDetector", 0)):
        found.panel_offset = (channels - 1) / 2 - middle  # so an axis far from there is the stage's
    if turned := number("Geometry/DetectorRot", 0):
        message = (
            f"{path}: DetectorRot is {turned:g}, but its unit and sign are not known; --roll "
            "applies it"
        )
        warnings.warn(message, MarsWarning, stacklevel=2)
    return found


def _unknown_orbit(file: Description) -> str | None:
    for key in ("Helixscan/Active", "Trajectory/Active"):
        if file.number(key, 0):
            return file.needs("helix", key)
    if abs(tilt := file.number("Geometry/Tilt", 0)) > _UPRIGHT:
        return file.needs("lamino_angle", "Geometry/Tilt")
    if tilt and "lamino_angle" not in file.options:
        log.info("%s: Tilt is %g, and is taken as 0; --lamino-angle applies it", file.path, tilt)
    return None
