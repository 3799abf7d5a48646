"""Data Exchange: HDF5 with projections, flats, darks and angles under `/exchange`."""

from ...arrays import hdf5
from ...arrays.lazy import small
from ...units import angle_unit
from ..recording import Recording, ScanFile
from .beamline import first_pixel, for_phase, unit_of

_DATA = "exchange/data"
_FIELDS = {"flat": "exchange/data_white", "dark": "exchange/data_dark"}
_AXES = {"theta": "views", "y": "slices", "x": "channels"}
_PITCHES = [  # those at the sample come before the camera's own
    f"measurement/instrument/{path}"
    for path in (
        "detector/actual_pixel_size_x",
        "detector/x_actual_pixel_size",
        "objective/resolution",
        "detection_system/objective/resolution",
        "detector/pixel_size_x",
        "detector/x_pixel_size",
    )
]
_ENERGIES = [f"measurement/instrument/{part}/energy" for part in ("monochromator", "beam")]
_DISTANCES = [
    f"measurement/instrument/{path}"
    for path in (
        "sample/detector_distance",
        "detector/distance",
        "camera_motor_stack/setup/camera_distance",
        "detector_motor_stack/setup/z",
    )
]


def read(source: ScanFile) -> Recording | None:
    datasets = source.datasets
    if _DATA not in datasets or source.key not in (None, _DATA):
        return None
    data = datasets[_DATA]
    axes = [_AXES.get(axis, "") for axis in (hdf5.attribute(data, "axes") or "").split(":")]
    layout = ",".join(axes) if sorted(axes) == sorted(_AXES.values()) else "projections"
    found = Recording("Data Exchange", hdf5.lazy(data), angle_unit="degrees", layout=layout)
    found.files += hdf5.sources(data)
    found.values |= first_pixel(datasets, *_PITCHES)
    if "delta_beta" in source.options:
        found.values |= for_phase(datasets, _ENERGIES, _DISTANCES)
    for name, path in _FIELDS.items():
        if path in datasets and datasets[path].size:
            found.values[name] = hdf5.lazy(datasets[path])
            found.files += hdf5.sources(datasets[path])
    if (theta := datasets.get("exchange/theta")) is not None:
        found.values["angles"] = small(hdf5.lazy(theta))
        found.angle_unit = angle_unit(unit_of(theta)) or "degrees"
    return found
