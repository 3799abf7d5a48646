"""Derived CT images in HU: one file for a slice, a folder of files for a volume."""

import datetime
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ....core.result import to_hu
from ....errors import MarsWarning
from ....intensities import auto_window
from ..labelled import SOFTWARE, Labelled, to_json
from .dicom_in import ROWS_REVERSED

if TYPE_CHECKING:
    from pydicom import Dataset

NAMES = "slice_%05d.dcm"
_PADDING = -32768  # stands for NaN
# The standard wants these present, and allows them to be empty.
_UNKNOWN = (
    *("PatientName", "PatientBirthDate", "PatientSex", "PatientPosition", "Laterality"),
    *("ReferringPhysicianName", "AccessionNumber", "Manufacturer"),
    *("PositionReferenceIndicator", "KVP", "AcquisitionNumber"),
)


def write(image: Labelled, path: Path) -> None:
    _write_slice(_series(image), image, 0, next(image.unmirrored()), path)


def write_series(image: Labelled, folder: Path) -> None:
    """One file a slice."""
    dataset = _series(image)
    for index, values in enumerate(image.unmirrored()):
        _write_slice(dataset, image, index, values, folder / (NAMES % index))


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
        "Modality": "CT",
        "ImageType": ["DERIVED", "SECONDARY", "AXIAL"] + [ROWS_REVERSED] * image.reverses_rows,
        "PatientID": "astra-mars",
        "StudyID": "1",
        "SeriesNumber": 1,
        **dict.fromkeys(("StudyDate", "SeriesDate", "ContentDate"), date),
        **dict.fromkeys(("StudyTime", "SeriesTime", "ContentTime"), time),
        "StudyInstanceUID": uid.generate_uid(None),
        "SeriesInstanceUID": uid.generate_uid(None),
        "SeriesDescription": f"astra-mars {image.settings.get('method', '')}".strip(),
        "DerivationDescription": "Reconstructed for research; not for diagnosis",
        "SoftwareVersions": SOFTWARE,
        "ImageComments": to_json(image.settings)[:10240],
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
    dataset.update(tags | _placing(image))
    dataset.add_new("PixelPaddingValue", "SS", _PADDING)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return dataset


def _placing(image: Labelled) -> dict[str, Any]:
    """DICOM's lengths are in mm, and a CT image must have them. A secondary capture need not."""
    from pydicom import uid

    if (scale := image.millimetres) is None:
        warnings.warn(
            "no length is known, so the DICOM image is a secondary capture with no pixel spacing; "
            "give --pitch for a CT image",
            MarsWarning,
            stacklevel=2,
        )
        kind = uid.SecondaryCaptureImageStorage
        return {"SOPClassUID": kind, "ConversionType": "WSD", "PatientOrientation": None}
    spacing, height, width = (scale * length for length in image.voxel)
    return {
        "SOPClassUID": uid.CTImageStorage,
        "FrameOfReferenceUID": uid.generate_uid(None),
        "ImageOrientationPatient": _decimals(1, 0, 0, 0, 1, 0),
        "PixelSpacing": _decimals(height, width),
        "SliceThickness": _decimals(spacing),
    }


def _write_slice(
    dataset: "Dataset", image: Labelled, index: int, values: np.ndarray, path: Path
) -> None:
    from pydicom import uid

    hu = to_hu(values.astype(float), image.water)
    stored = np.rint((hu - float(dataset.RescaleIntercept)) / float(dataset.RescaleSlope))
    dataset.SOPInstanceUID = uid.generate_uid(None)
    dataset.InstanceNumber = index + 1
    if (scale := image.millimetres) is not None:
        z, y, x = scale * np.add(image.corner, (index * image.voxel[0], 0, 0))
        dataset.ImagePositionPatient = _decimals(x, y, z)
        dataset.SliceLocation = _decimals(z)
    stored = np.where(np.isfinite(stored), stored.clip(-32767, 32767), _PADDING)
    dataset.add_new("PixelData", "OW", stored.astype("<i2").tobytes())
    dataset.save_as(path, enforce_file_format=True)
