"""The `CtData` structs of the Industrial Mathematics CT Laboratory, University of Helsinki."""

import logging
from collections.abc import Mapping

from .... import checks
from ...arrays import Lazy, hdf5
from ...arrays.lazy import small
from ...units import millimetres
from ..recording import Recording, ScanFile

log = logging.getLogger(__name__)

_MARK = "/parameters/distanceSourceOrigin"
_CHALLENGE = 560, 512  # the 2022 challenge's channels, and the side of its published images


def _structs(arrays: Mapping[str, Lazy]) -> list[str]:
    """The names of the file's `CtData` structs, the one with the most readings first."""
    names = {key.partition("/")[0] for key in arrays if key.startswith("CtData") or _MARK in key}
    whole = [name for name in sorted(names) if f"{name}/sinogram" in arrays]
    return sorted(whole, key=lambda name: -arrays[f"{name}/sinogram"].size)


def read(source: ScanFile) -> Recording | None:
    path, arrays, key = source.path, source.arrays, source.key
    if not (names := _structs(arrays)) or key in arrays:
        return None
    name = checks.choice("key", key or names[0], names)
    if len(names) > 1 and not key:
        log.info("%s: reading %s; --key chooses among %s", path, name, ", ".join(names))
    data = arrays[f"{name}/sinogram"]
    cone = data.squeeze().ndim > 2
    prefix = f"{name}/parameters/"
    given = {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
    unit = hdf5.text(small(given["distanceUnit"])) if "distanceUnit" in given else "mm"

    def length(field: str) -> float | None:
        return millimetres(given[field].name, small(given[field]), unit) if field in given else None

    near, far = length("distanceSourceOrigin"), length("distanceSourceDetector")
    # `pixelSize` is the detector's own; the sinogram was binned afterwards.
    pitch = length("pixelSizePost")
    if pitch is None and (pitch := length("pixelSize")) and "binningPost" in given:
        pitch *= checks.number("binningPost", small(given["binningPost"]), positive=True)
    values = {
        "readings": "line-integrals",
        "beam": "cone" if cone else "fan-flat",
        "layout": "channels,views,slices" if cone else None,  # as ASTRA has it in MATLAB
        "length_unit": "mm",
        "angles": small(given["angles"]) if "angles" in given else None,
        "pitch": pitch,
        "source_to_axis": near,
        "source_to_detector": far,
        "side": _CHALLENGE[1] if _CHALLENGE[0] in data.shape and not cone else None,
    }
    known = {k: v for k, v in values.items() if v is not None}
    return Recording(f"Helsinki {name}", data, known, angle_unit="degrees", layout="sinograms")
