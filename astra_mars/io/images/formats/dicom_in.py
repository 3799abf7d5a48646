"""DICOM images, classic and enhanced, with their rescale applied."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ....errors import InputError, MarsWarning
from ..image_file import ImageFile, NotAnImage, check_shape

if TYPE_CHECKING:
    from pydicom import Dataset

ROWS_REVERSED = "ROWS_REVERSED"  # in the ImageType of an output of ours; see `Labelled`


def is_dicom(head: bytes) -> bool:
    """By a file's first 132 bytes. Old files have no preamble, and start in group 2 or 8."""
    return head[128:132] == b"DICM" or (head[:2] in (b"\2\0", b"\10\0") and head[3:4] == b"\0")


def place(path: Path) -> tuple[str, float] | None:
    """A file's series and its position in it, since names seldom give the order."""
    import pydicom

    wanted = ["SeriesInstanceUID", "ImagePositionPatient", "InstanceNumber"]
    try:
        tags = pydicom.dcmread(path, stop_before_pixels=True, specific_tags=wanted)
        position = tags.get("ImagePositionPatient") or [0, 0, tags.InstanceNumber]
        return str(tags.SeriesInstanceUID), float(position[2])
    except Exception:  # it is reported when it is read
        return None


@contextlib.contextmanager
def open_dicom(path: Path) -> Iterator[ImageFile]:
    import pydicom

    dataset = pydicom.dcmread(path, force=True, defer_size=2**16)
    _check(dataset)
    if "TransferSyntaxUID" not in dataset.file_meta:
        uid, implicit = pydicom.uid, dataset.original_encoding[0]
        syntax = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
        dataset.file_meta.TransferSyntaxUID = syntax
    _check_decoder(dataset)
    unit = _unit(dataset, path)
    yield ImageFile(
        int(dataset.get("NumberOfFrames") or 1),
        lambda index: _frame(dataset, index, unit),
        unit,
        _pixel(dataset, path),
    )


def _check(dataset: "Dataset") -> None:
    kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
    if "PixelData" not in dataset:
        if "Rows" in dataset or (kind and "Image Storage" in kind.name):
            raise InputError("expected pixel data, got none; the file looks truncated")
        raise NotAnImage("expected an image, got a DICOM file that holds none")
    if dataset.get("PhotometricInterpretation", "MONOCHROME2")[:4] != "MONO":
        raise NotAnImage("expected a grey image, got a DICOM image in colour")
    if "LOCALIZER" in (dataset.get("ImageType") or ()):
        raise NotAnImage("expected a slice, got a localizer")
    check_shape((dataset.Rows, dataset.Columns))


def _check_decoder(dataset: "Dataset") -> None:
    from pydicom.pixels import get_decoder

    syntax = dataset.file_meta.TransferSyntaxUID
    try:
        available = get_decoder(syntax).is_available
    except NotImplementedError:
        raise InputError(
            f"pydicom has no decoder for {syntax.name}; install the dcmtk package and "
            "decompress the file with its dcmdjpeg"
        ) from None
    if not available:
        raise InputError(
            f"no decoder for {syntax.name} is installed; "
            "pip install pylibjpeg pylibjpeg-libjpeg pylibjpeg-openjpeg"
        )


def _tags(dataset: "Dataset", frame: int, macro: str) -> Any:
    """Where a frame's tags stand: in its own functional group, the shared one, or on top."""
    own = (dataset.get("PerFrameFunctionalGroupsSequence") or [])[frame : frame + 1]
    for group in (*own, *(dataset.get("SharedFunctionalGroupsSequence") or ())):
        if group.get(macro):
            return group.get(macro)[0]
    return dataset


def _pixel(dataset: "Dataset", path: Path) -> float | None:
    spacing = _tags(dataset, 0, "PixelMeasuresSequence").get("PixelSpacing")
    height, width = np.resize(np.array(spacing or 0, float), 2).tolist()
    if abs(height - width) > 0.01 * width:
        message = f"{path}: its pixels of {height:g} x {width:g} mm are taken to be square"
        warnings.warn(message, MarsWarning, stacklevel=2)
    return width or None


def _unit(dataset: "Dataset", path: Path) -> str | None:
    tags = _tags(dataset, 0, "PixelValueTransformationSequence")
    stated, modality = tags.get("RescaleType") or "HU", dataset.get("Modality") or "CT"
    if modality == "CT" and stated.upper().startswith("H"):
        return "hu" if "RescaleIntercept" in tags else None
    # Some scanners call their HU unspecified, but only derived maps really are.
    if modality in ("CT", "OT") and "DERIVED" not in (dataset.get("ImageType") or ()):
        return None
    if modality != "OT":
        message = f"{path}: not a CT image in HU (modality {modality}, rescale type {stated})"
        warnings.warn(message, MarsWarning, stacklevel=2)
    return None if modality == "OT" else "grey"


def _frame(dataset: "Dataset", index: int, unit: str | None) -> np.ndarray:
    from pydicom.pixels import pixel_array

    stored = pixel_array(dataset, index=index)
    tags = _tags(dataset, index, "PixelValueTransformationSequence")
    slope, intercept = tags.get("RescaleSlope") or 1, tags.get("RescaleIntercept") or 0
    values = stored * float(slope) + float(intercept)
    if (first := _stored_value(dataset, "PixelPaddingValue")) is not None:
        last = _stored_value(dataset, "PixelPaddingRangeLimit")
        low, high = sorted((first, first if last is None else last))
        padding = (low <= stored) & (stored <= high)
        values[padding] = -1000 if unit == "hu" else values[~padding].min(initial=0)
    return values[::-1] if ROWS_REVERSED in (dataset.get("ImageType") or ()) else values


def _stored_value(dataset: "Dataset", keyword: str) -> int | None:
    """A tag in the pixels' own signedness, which writers often get wrong."""
    value = dataset.get(keyword)
    if isinstance(value, bytes):
        value = int.from_bytes(value, "little")
    if value is None:
        return None
    return (value + 2**15) % 2**16 - 2**15 if dataset.PixelRepresentation else value % 2**16
