"""Choose a writer by the output's name."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ... import checks
from ...core.result import Reconstruction
from ...errors import InputError
from ...runtime.files import PathLike, atomic
from ..extras import require
from ..outputs import check_output
from .folders import atomic_folder, check_folder
from .formats import dicom_out, hdf5, npy, ome_zarr, png, tiff
from .labelled import Labelled, Window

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


def save_image(
    result: Reconstruction,
    path: PathLike,
    *,
    window: Window | None = None,
    spacing: float | None = None,
) -> None:
    """Write a reconstruction, whole or not at all, in the format that the suffix names.

    Args:
        path: `.npy`, `.tif`, `.h5` or `.zarr` for attenuation; `.dcm` for HU (a stack gives a
            folder); `.png` for a picture.
        window: level and width in HU, for PNG and DICOM. By default it follows the image.
        spacing: from one slice to the next. By default the geometry's, or a pixel's width.
    """
    if not isinstance(result, Reconstruction):
        raise InputError(f"result: expected a Reconstruction, got {type(result).__name__}")
    stacked = result.image.ndim == 3
    image = Labelled(
        result.image if stacked else [result.image],
        result.geometry,
        result.settings,
        stacked,
        result.history,
        **check_display(window, spacing),
    )
    write(image, check_image_output(path, image.shape))


def check_display(window: Any, spacing: Any) -> dict[str, Any]:
    """The checked `window` and `spacing`, by name."""
    if window is not None:
        if (pair := checks.array("window", window, float)).shape != (2,):
            raise InputError(f"window: expected a level and a width, got {window!r}")
        window = float(pair[0]), checks.number("window width", pair[1], positive=True)
    if spacing is not None:
        spacing = checks.number("spacing", spacing, positive=True)
    return {"window": window, "spacing": spacing}


def check_image_output(
    path: PathLike, shape: tuple[int, ...], inputs: Iterable[PathLike] = (), *, space: bool = True
) -> Path:
    """Refuse an image of this shape that cannot be written to `path`."""
    path, pixels = Path(path), math.prod(shape)
    series = _is_series(path, len(shape) == 3)
    size = 4 * pixels if space else 0
    chunked = path.suffix.lower() == ".zarr"
    check_output(
        path, () if series else WRITERS, inputs=inputs, size=size, folder=series or chunked
    )
    if series or chunked:
        check_folder(path)
    if chunked:
        require("zarr", "zarr", path)
    if path.suffix.lower() == ".png" and pixels > png.MAX_PIXELS:
        raise InputError(
            f"{path}: expected at most {png.MAX_PIXELS} pixels in a PNG, got {pixels}; "
            "choose fewer slices, or write .tif"
        )
    return path


def write(image: Labelled, path: Path) -> None:
    """Write to a checked path, whole or not at all."""
    series, suffix = _is_series(path, image.stacked), path.suffix.lower()
    with (atomic_folder if series or suffix == ".zarr" else atomic)(path) as draft:
        (dicom_out.write_series if series else WRITERS[suffix])(image, draft)


def _is_series(path: Path, stacked: bool) -> bool:
    return stacked and path.suffix.lower() in ("", ".dcm")
