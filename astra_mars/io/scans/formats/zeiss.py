"""Zeiss (Xradia): a `.txrm` file. `docs/scanners.md` gives the sources of its conventions."""

import threading
import warnings
from typing import Any

import numpy as np

from .... import checks
from ....core.geometry import MAX_CHANNELS, MAX_ROWS
from ....errors import InputError, MarsWarning
from ...arrays import Lazy
from ...arrays.lazy import Box, check_bytes, damaged, extent
from ..angles import MAX_VIEWS
from ..recording import Recording, ScanFile

_DTYPES = {5: "<u2", 10: "<f4"}  # by the value of DataType
_CONE = 1  # the value of XrayGeometry; any other is a parallel beam
_PER_FOLDER = 100  # frames in each of the storages ImageData1, ImageData2 and so on
_STILL = 0.05  # pixels; shifts that are all smaller are not worth a geometry of vectors


class _Streams:
    """The named streams of an OLE compound file, in upper or lower case."""

    def __init__(self, source: ScanFile) -> None:
        import olefile

        self.path, self._lock = source.path, threading.Lock()
        stream = source.closing.enter_context(open(source.path, "rb"))  # noqa: SIM115
        self._file = olefile.OleFileIO(stream, raise_defects=olefile.DEFECT_INCORRECT)
        self._names = {"/".join(parts).lower() for parts in self._file.listdir()}

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._names

    def size(self, name: str) -> int:
        return int(self._file.get_size(name))

    def values(self, name: str, dtype: str, count: int) -> np.ndarray:
        if name not in self or self.size(name) < count * np.dtype(dtype).itemsize:
            raise damaged(self.path, f"{name} should hold {count} values")
        check_bytes(self.path, self.size(name))
        with self._lock:
            return np.frombuffer(self._file.openstream(name).read(), dtype, count)

    def number(self, name: str, dtype: str = "<i4", default: float | None = None) -> Any:
        if default is not None and name not in self:
            return default
        return self.values(name, dtype, 1).item()

    def frames(self, names: list[str], shape: tuple[int, ...], dtype: str) -> Lazy:
        def fetch(box: Box) -> np.ndarray:
            values = np.empty(extent(box), dtype)
            for name, frame in zip(names[box[0]], values, strict=True):
                frame[:] = self.values(name, dtype, shape[0] * shape[1]).reshape(shape)[box[1:]]
            return values

        return Lazy(str(self.path), (len(names), *shape), np.dtype(dtype), fetch, (1, *shape))


def read(source: ScanFile) -> Recording | None:
    if source.form != "OLE":
        return None
    file = _Streams(source)
    views, rows, channels = _shape(file)
    if (dtype := _DTYPES.get(code := file.number("ImageInfo/DataType"))) is None:
        raise InputError(f"{file.path}: expected 16-bit or float frames, got DataType {code}")
    names = [f"ImageData{view // _PER_FOLDER + 1}/Image{view + 1}" for view in range(views)]
    data = file.frames(names, (rows, channels), dtype)
    found = Recording("Zeiss .txrm", data, angle_unit="degrees", layout="projections")
    # The file's angles are the object's, and ours are the source's.
    found.values["angles"] = 0 - file.values("ImageInfo/Angles", "<f4", views).astype(float)
    found.values |= _scanner(file) | _flat(file, (rows, channels))

    moves = [f"Alignment/{axis}-Shifts" for axis in "XY"]
    shifts = np.zeros((views, 2))
    if all(name in file for name in moves):
        given = [file.values(name, "<f4", views) for name in moves]
        shifts += checks.array(f"{file.path}: Alignment", given, np.float64).T
    steady = shifts[:, 0].mean()  # which only moves the axis
    shifts[:, 0] -= steady
    found.shifts = shifts if np.abs(shifts).max() > _STILL else None
    centres = (file.number(f"{at}/CenterShift", "<f4", 0) for at in ("AutoRecon", "ReconSettings"))
    if centre := next(filter(None, centres), None):  # 0 means that none was measured
        found.axes = [(channels - 1) / 2 - steady + side * centre for side in (-1, 1)]
    return found


def _shape(file: _Streams) -> tuple[int, ...]:
    if "ImageInfo/NoOfImages" not in file:
        raise InputError(f"{file.path}: expected a Zeiss scan, got an OLE file of another kind")
    views = file.number("ImageInfo/NoOfImages")
    views = min(views, file.number("ImageInfo/ImagesTaken", default=views) or views)
    volume = file.path.suffix.lower() == ".txm"
    if file.number("ImageInfo/AcquisitionMode", default=0) or views < 2 or volume:
        raise InputError(
            f"{file.path}: expected the projections of a tomography, got a reconstructed volume "
            "or single images; give the scan's .txrm file"
        )
    sides = {"NoOfImages": MAX_VIEWS, "ImageHeight": MAX_ROWS, "ImageWidth": MAX_CHANNELS}
    _, rows, channels = (
        checks.integer(f"{file.path}: {name}", file.number(f"ImageInfo/{name}"), 1, most)
        for name, most in sides.items()
    )
    return views, rows, channels


def _scanner(file: _Streams) -> dict[str, Any]:
    def length(name: str) -> float:
        value = abs(file.number(f"ImageInfo/{name}", "<f4"))
        return float(f"{checks.number(f'{file.path}: {name}', value, positive=True):.7g}")

    pixel = length("PixelSize") / 1000  # at the object, in micrometres
    values = {"readings": "counts", "length_unit": "mm", "row_aspect": 1.0}
    if file.number("ImageInfo/XrayGeometry", default=_CONE) != _CONE:
        return values | {"beam": "parallel", "pitch": pixel}
    near = length("StoRADistance")
    far = near + length("DtoRADistance")
    values |= {"source_to_axis": near, "source_to_detector": far, "right_handed": True}
    return values | {"beam": "cone", "pitch": pixel * far / near}


def _flat(file: _Streams, shape: tuple[int, int]) -> dict[str, Lazy]:
    """The reference image, or the several that were taken during the scan."""
    names: list[str] = []
    while (name := f"MultiReferenceData/Image{len(names) + 1}") in file:
        names.append(name)
    names = names or [name for name in ["ReferenceData/Image"] if name in file]
    if not names or file.number("ImageInfo/OriginalDataRefCorrected", default=0):
        return {}
    dtypes = {np.dtype(dtype).itemsize * shape[0] * shape[1]: dtype for dtype in _DTYPES.values()}
    if (dtype := dtypes.get(file.size(names[0]))) is None:
        message = f"{file.path}: its reference image is not of the frames' size, and is not used"
        warnings.warn(f"{message}; give a flat field with --flat", MarsWarning, stacklevel=2)
        return {}
    return {"flat": file.frames(names, shape, dtype)}
