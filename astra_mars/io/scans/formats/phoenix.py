"""Phoenix (GE, Waygate): a `.pca` file. `docs/scanners.md` gives the sources of its conventions."""

import warnings

import numpy as np

from ....errors import MarsWarning
from ..recording import Recording, ScanFile
from .description import cone_recording, find_description, numbered

_ORBITS = {"Helixscan/Active": "helical", "Trajectory/Active": "helical or free-form"}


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
    orbits = (file.unsupported(kind, key) for key, kind in _ORBITS.items() if number(key, 0))
    found.refusal = next(orbits, None) or file.tilted("Geometry/Tilt") or found.refusal
    found.grid = {"size": channels, "pixel": pixel, "slices": rows, "spacing": spacing}
    middle, shift = number("Geometry/cx", (channels - 1) / 2), number("Geometry/CalibValue", 0)
    found.axes = [middle + shift, middle - shift, middle]
    if turned := number("Geometry/DetectorRot", 0):
        message = f"{path}: DetectorRot is {turned:g}, in no known unit or sense; --roll applies it"
        warnings.warn(message, MarsWarning, stacklevel=2)
    return found
