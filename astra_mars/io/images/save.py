"""Choose a writer by the output's name."""

import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ... import checks
from ...core.result import Reconstruction
from ...errors import InputError
from ...intensities import Window
from ...runtime.files import PathLike, atomic
from ..extras import require
from ..outputs import check_output
from .folders import atomic_folder, check_folder
from .formats import dicom_out, hdf5, npy, ome_zarr, png, tiff
from .grey_levels import DTYPES
from .labelled import Labelled

WRITERS = {
    ".npy": npy.write,
    ".tif": tiff.write,
    ".tiff": tiff.write,
    ".h5": hdf5.write,
    ".hdf5": hdf5.write,
    ".zarr": ome_zarr.write,
    ".dcm": dicom_out.write,
    ".png": png.write,
}
_TIFF = (".tif", ".tiff")
_NUMBERED = re.compile(r"%0?\d?d")  # where a slice's number goes in a name


def save_image(
    result: Reconstruction,
    path: PathLike,
    *,
    window: Window | None = None,
    spacing: float | None = None,
    dtype: str | None = None,
    value_range: tuple[float, float] | None = None,
) -> None:
    """Write a reconstruction, whole or not at all, in the format that the suffix names.

    Args:
        path: `.npy`, `.tif`, `.h5` or `.zarr` for attenuation; `.dcm` for HU (a stack gives a
            folder); `.png` for a picture; `slices/%04d.tif` for a TIFF for each slice.
        window: level and width in HU, for PNG and DICOM. By default it follows the image.
        spacing: from one slice to the next. By default the geometry's, or a pixel's width.
        dtype: of a TIFF: "float32", or grey levels as "uint16" or "uint8".
        value_range: the attenuation at the lowest and the highest grey level. By default, the
            range of the whole volume, less any stray voxels.
    """
    if not isinstance(result, Reconstruction):
        raise InputError(f"result: expected a Reconstruction, got {type(result).__name__}")
    save_slices(result, path, check_style(path, window, spacing, dtype, value_range))


def save_slices(
    result: Reconstruction, path: PathLike, style: dict[str, Any], start: float = 0
) -> None:
    """Write a result that begins at slice `start` of its geometry. `style` is already checked."""
    stacked = result.image.ndim == 3
    slices = result.image if stacked else [result.image]
    image = Labelled(
        slices, result.geometry, result.settings, stacked, result.history, start=start, **style
    )
    write(image, check_image_output(path, image.shape))


def check_style(
    path: PathLike, window: Any, spacing: Any, dtype: Any, value_range: Any
) -> dict[str, Any]:
    """How an image is to be written, as checked arguments of `Labelled`."""
    if window is not None:
        level, width = _pair("window", window, "a level and a width")
        window = level, checks.number("window width", width, positive=True)
    if spacing is not None:
        spacing = checks.number("spacing", spacing, positive=True)
    dtype = checks.choice("dtype", getattr(dtype, "__name__", str(dtype or "float32")), DTYPES)
    if dtype != "float32" and Path(path).suffix.lower() not in _TIFF:
        raise InputError(f"dtype: expected a .tif output for {dtype}, got {path}")
    if value_range is not None:
        low, high = value_range = _pair("range", value_range, "a low and a high attenuation")
        if low >= high:
            raise InputError(f"range: expected the low end first, got {low:g} and {high:g}")
        if dtype == "float32":
            raise InputError("range: it sets the grey levels, so give --dtype uint16 or uint8 too")
    style = {"window": window, "spacing": spacing, "dtype": dtype, "value_range": value_range}
    return style | {"names": _names(Path(path))}


def check_image_output(
    path: PathLike, shape: tuple[int, ...], inputs: Iterable[PathLike] = (), *, space: bool = True
) -> Path:
    """The file or folder that the output will be. One that cannot be written is refused."""
    path, pixels = Path(path), math.prod(shape)
    size, suffix = 4 * pixels if space else 0, path.suffix.lower()
    if names := _names(path):
        check_output(path.parent, inputs=inputs, size=size, folder=True)
        check_folder(path.parent, names % 0)
        return path.parent
    series = _is_dicom_series(path, len(shape) == 3)
    folder = series or suffix == ".zarr"
    check_output(path, () if series else WRITERS, inputs=inputs, size=size, folder=folder)
    if folder:
        check_folder(path)
    if suffix == ".zarr":
        require("zarr", "zarr", path)
    if suffix == ".png" and pixels > png.MAX_PIXELS:
        raise InputError(
            f"{path}: expected at most {png.MAX_PIXELS} pixels in a PNG, got {pixels}; "
            "choose fewer slices, or write .tif"
        )
    return path


def write(image: Labelled, path: Path) -> None:
    """Write to a path that `check_image_output` gave, whole or not at all."""
    suffix = path.suffix.lower()
    writer: Callable[[Labelled, Path], None]
    if image.names:
        writer, folder = tiff.write_series, True
    elif _is_dicom_series(path, image.stacked):
        writer, folder = dicom_out.write_series, True
    else:
        writer, folder = WRITERS[suffix], suffix == ".zarr"
    with (atomic_folder if folder else atomic)(path) as draft:
        writer(image, draft)


def _names(path: Path) -> str | None:
    """The pattern of the files' names, if the output is a TIFF for each slice."""
    if not _NUMBERED.search(path.name):
        return None
    if path.name.count("%") > 1 or path.suffix.lower() not in _TIFF or not path.parent.name:
        raise InputError(
            f"{path}: expected a new folder and a TIFF's name with one place for the slice's "
            "number, such as slices/%04d.tif"
        )
    if path.parent.suffix.lower() in WRITERS:
        raise InputError(f"{path}: expected a folder that is not named like an image file")
    return path.name


def _pair(name: str, value: Any, meaning: str) -> tuple[float, float]:
    if (pair := checks.array(name, value, float)).shape != (2,):
        raise InputError(f"{name}: expected {meaning}, got {value!r}")
    return float(pair[0]), float(pair[1])


def _is_dicom_series(path: Path, stacked: bool) -> bool:
    return stacked and path.suffix.lower() in ("", ".dcm")
