"""Arrays under the keys of our scan format, in any container; or one bare array."""

from collections.abc import Mapping
from pathlib import Path

from .... import checks
from ....core.geometry import POSED
from ....core.scan import FORMAT_VERSION
from ....errors import InputError
from ...arrays import Lazy, hdf5, main_array
from ...arrays.lazy import small
from ...units import angle_unit
from ..angles import find_angles
from ..options import ARRAYS
from ..recording import Recording, ScanFile

_KINDS = {"counts": "counts", "sinogram": "line-integrals"}
_WORDS = ("beam", "length_unit")
_VALUES = (
    *("beam", "angles", "pitch", "offset", "source_to_axis", "source_to_detector", "size", "pixel"),
    *("centre", "aspect", "vectors", "electronic_sigma", "water"),
)
_SINCE_VERSION_2 = ("row_pitch", "row_offset", "roll", "elevation", "flipped", "right_handed")
_ONLY_OURS = ("spacing", "length_unit")  # other programs mean other things by these names


def read(source: ScanFile) -> Recording:
    path, form, arrays, key = source.path, source.form, source.arrays, source.key
    ours = "format_version" in arrays
    if ours:
        _check_version(path, arrays["format_version"])
    key = key or _readings_key(path, arrays, ours)
    checks.known_names("array", [key], arrays)
    group, _, name = key.rpartition("/")  # a MATLAB struct, or an HDF5 group
    beside = {k.rpartition("/")[2]: v for k, v in arrays.items() if k.rpartition("/")[0] == group}
    del beside[name]
    beam = hdf5.text(small(beside["beam"])) if "beam" in beside else None
    cone = beam in ("cone", *POSED)
    names = (*_VALUES, *_SINCE_VERSION_2 * cone, *_ONLY_OURS * (ours or cone))
    values: dict[str, object] = {k: beside[k] for k in ARRAYS if k in beside}
    values |= {k: small(beside[k]) for k in names if k in beside}
    values |= {k: hdf5.text(values[k]) for k in _WORDS if k in values}
    unit: str | None = "radians"
    if "angles" not in values and (named := find_angles(beside)):
        values["angles"], unit = small(beside[named]), angle_unit(named)
    if ours and cone:
        values = {"right_handed": True, "flipped": beam in POSED} | values
    if name in _KINDS:
        values["readings"] = _KINDS[name]
    return Recording(
        f"astra-mars scan, in {form}" if ours else form,
        arrays[key],
        values,
        angle_unit=unit,
        layout="sinograms" if name in _KINDS else None,
        calibrated=ours,
        bare=not ours and name not in _KINDS,
    )


def _check_version(path: Path, stored: Lazy) -> None:
    version = checks.integer(f"{path}: format_version", small(stored))
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: expected scan format_version {FORMAT_VERSION} or older, got {version}, "
            "which a newer astra-mars wrote; upgrade with pip install -U astra-mars"
        )


def _readings_key(path: Path, arrays: Mapping[str, Lazy], ours: bool) -> str:
    named = [key for key in arrays if key.rpartition("/")[2] in _KINDS]
    if len(named) == 1:
        return named[0]
    if named:
        raise InputError(
            f"{path}: expected one set of readings, got {' and '.join(map(ascii, named))}; "
            "choose with --key"
        )
    if ours or "transforms" in arrays:
        got = "a model" if "transforms" in arrays else f"only {', '.join(arrays)[:200]!a}"
        raise InputError(f"{path}: expected a scan, with the key counts or sinogram, got {got}")
    others = {k: v for k, v in arrays.items() if k not in (*ARRAYS, *_VALUES)}
    return main_array(path, others, 2, "name the counts or the sinogram with --key")
