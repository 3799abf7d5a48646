"""Recorded settings, to repeat a reconstruction."""

import json
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...runtime.files import PathLike, atomic
from .formats import ome_zarr
from .formats.hdf5 import is_ours
from .labelled import to_json

_MAX_BYTES = 2**20


def write_settings(settings: dict[str, Any], path: PathLike) -> None:
    with atomic(path) as draft:
        draft.write_text(to_json(settings, indent=2) + "\n")


def read_settings(path: PathLike) -> dict[str, Any]:
    """From a JSON file, or from an HDF5, TIFF, OME-Zarr or DICOM image of ours."""
    try:
        settings = json.loads(_text(Path(path)))
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file") from None
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(
            f"{path}: expected settings, in JSON or in an HDF5, TIFF or DICOM image written by "
            f"astra-mars, and found none ({error})"
        ) from None
    if not isinstance(settings, dict):
        raise InputError(f"{path}: expected settings by name, got a {type(settings).__name__}")
    return settings


def _text(path: Path) -> str | bytes:
    if path.suffix.lower() == ".zarr":
        return ome_zarr.settings_text(path)
    with open(path, "rb") as stream:
        match path.suffix.lower():
            case ".h5" | ".hdf5":
                import h5py

                with h5py.File(stream) as file:
                    if not is_ours(file):
                        raise ValueError("it is of another kind")
                    return file.attrs["settings"]
            case ".tif" | ".tiff":
                import tifffile

                with tifffile.TiffFile(stream) as tiff:
                    return (tiff.imagej_metadata or {})["Info"]
            case ".dcm":
                import pydicom

                return pydicom.dcmread(stream, stop_before_pixels=True).ImageComments
        return stream.read(_MAX_BYTES)
