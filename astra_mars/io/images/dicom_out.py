"""Derived CT images in HU: one file for a slice, a folder of files for a volume."""

import datetime
import os
import re
import secrets
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.result import to_hu
from ...errors import InputError
from ...runtime.files import atomic
from .labelled import SOFTWARE, Labelled, to_json
from .png import auto_window

if TYPE_CHECKING:
    from pydicom import Dataset

_SLICE_NAME = re.compile(r"slice_\d{5,}\.dcm")
_PADDING = -32768  # stands for NaN
# The standard wants these present, and allows them to be empty.
_UNKNOWN = (
    *("PatientName", "PatientBirthDate", "PatientSex", "PatientPosition", "Laterality"),
    *("ReferringPhysicianName", "AccessionNumber", "Manufacturer"),
    *("PositionReferenceIndicator", "KVP", "AcquisitionNumber"),
)


def write(image: Labelled, path: Path) -> None:
    _write_slice(_series(image), image, 0, next(iter(image)), path)


def write_series(image: Labelled, folder: Path) -> None:
    """Write one file a slice into a folder that appears whole or not at all."""
    draft = folder.with_name(f".{secrets.token_hex(6)}.part")
    try:
        draft.mkdir()
        dataset = _series(image)
        for index, values in enumerate(image):
            with atomic(draft / f"slice_{index:05d}.dcm") as path:
                _write_slice(dataset, image, index, values, path)
        put_in_place(draft, folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def put_in_place(draft: Path, path: Path) -> None:
    """Rename a whole file or series, over an earlier one if there is any."""
    old = draft.with_name(f"{draft.name}.old")
    if draft.is_dir() and path.is_dir():
        check_folder(path)
        path.rename(old)
    draft.replace(path)
    shutil.rmtree(old, ignore_errors=True)


def check_folder(folder: Path) -> None:
    """A series replaces its folder, so that may hold nothing but an earlier series of ours."""
    if folder.is_dir() and (
        folder.is_symlink()
        or folder.samefile(".")
        or not all(map(_SLICE_NAME.fullmatch, os.listdir(folder)))
    ):
        raise InputError(f"{folder}: a DICOM series needs a folder of its own; name a new one")


def _decimals(*values: float) -> list[str]:
    return [f"{value:.9g}" for value in values]  # a decimal string holds 16 characters


def _rescale(image: Labelled) -> tuple[float, float]:
    """Slope and intercept: whole HU where 16 bits hold them and they resolve the image."""
    spans = [(v.min(), v.max()) for values in image if (v := values[np.isfinite(values)]).size]
    low, high = (1000 * (float(f(spans or 0)) / image.water - 1) for f in (np.min, np.max))
    if low == high or (high - low >= 500 and max(-low, high) < 32767):
        return 1.0, 0.0 if abs(low) < 32767 else low
    return (high - low) / 60000, (low + high) / 2


def _series(image: Labelled) -> "Dataset":
    """The tags that all slices share."""
    from pydicom import Dataset, FileMetaDataset, uid

    dataset, now = Dataset(), datetime.datetime.now()
    date, time = now.strftime("%Y%m%d"), now.strftime("%H%M%S")
    slope, intercept = _decimals(*_rescale(image))
    level, width = image.window or auto_window(image.slices[len(image) // 2], image.water)
    tags: Any = dict.fromkeys(_UNKNOWN) | {
        "SOPClassUID": uid.CTImageStorage,
        "Modality": "CT",
        "ImageType": ["DERIVED", "SECONDARY", "AXIAL"],
        "PatientID": "astra-mars",
        "StudyID": "1",
        "SeriesNumber": 1,
        **dict.fromkeys(("StudyDate", "SeriesDate", "ContentDate"), date),
        **dict.fromkeys(("StudyTime", "SeriesTime", "ContentTime"), time),
        "StudyInstanceUID": uid.generate_uid(None),
        "SeriesInstanceUID": uid.generate_uid(None),
        "FrameOfReferenceUID": uid.generate_uid(None),
        "SeriesDescription": f"astra-mars {image.settings.get('method', '')}".strip(),
        "DerivationDescription": "Reconstructed for research; not for diagnosis",
        "SoftwareVersions": SOFTWARE,
        "ImageComments": to_json(image.settings)[:10240],
        "ImageOrientationPatient": _decimals(1, 0, 0, 0, 1, 0),
        "PixelSpacing": _decimals(*image.voxel[1:]),
        "SliceThickness": _decimals(image.voxel[0]),
        "Rows": image.geometry.size[0],
        "Columns": image.geometry.size[1],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 1,
        "RescaleSlope": slope,
        "RescaleIntercept": intercept,
        "RescaleType": "HU",
        "WindowCenter": _decimals(level),
        "WindowWidth": _decimals(max(width, 1)),
    }
    dataset.update(tags)
    dataset.add_new("PixelPaddingValue", "SS", _PADDING)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return dataset


def _write_slice(
    dataset: "Dataset", image: Labelled, index: int, values: np.ndarray, path: Path
) -> None:
    from pydicom import uid

    (spacing, height, width), (rows, columns) = image.voxel, image.geometry.size
    x, y = image.geometry.centre
    z = (image.start + index) * spacing
    hu = to_hu(values.astype(float), image.water)
    stored = np.rint((hu - float(dataset.RescaleIntercept)) / float(dataset.RescaleSlope))
    dataset.SOPInstanceUID = uid.generate_uid(None)
    dataset.InstanceNumber = index + 1
    # DICOM's y points down the image, and the position is the first pixel's centre.
    corner = x - (columns - 1) / 2 * width, -y - (rows - 1) / 2 * height
    dataset.ImagePositionPatient = _decimals(*corner, z)
    dataset.SliceLocation = _decimals(z)
    stored = np.where(np.isfinite(stored), stored.clip(-32767, 32767), _PADDING)
    dataset.add_new("PixelData", "OW", stored.astype("<i2").tobytes())
    dataset.save_as(path, enforce_file_format=True)
