"""A folder of numbered TIFF, PNG or `.npy` files, with whatever else an instrument left there."""

import logging
import re
import warnings
from pathlib import Path

import numpy as np

from ....errors import InputError, MarsWarning
from ...arrays import Lazy, natural_key
from ...arrays.folder import FRAME_SUFFIXES, listing, open_frames, subfolders
from ..numbering import Numbering
from ..recording import Recording, ScanFile
from ..series import LAYOUTS, ROLES, Series, choose, files_of, group, meaning

log = logging.getLogger(__name__)

_RESULTS = (
    r"recs?|recon(s|structed|structions?)?|results?|output|previews?|thumb(s|nails?)?"
    r"|checkpoint|zarr"
)
_WHOLE = (
    ".nxs",
    ".nx",
    ".h5",
    ".hdf5",
    ".hdf",
    ".mrc",
    ".npz",
    ".mat",
    ".txrm",
)  # a scan in one file
_ANGLE_FILE = re.compile(r".*(angle|theta).*\.(txt|csv|tsv|dat)|.*\.(raw)?tlt", re.IGNORECASE)


def read(source: ScanFile) -> Recording | None:
    if source.form != "folder":
        return None
    path, taken = source.path, {other.resolve() for other in source.others}
    visible = [file for file in _walk(path, taken, 2) if file.resolve() not in taken]
    series = group(path, [file for file in visible if file.suffix.lower() in FRAME_SUFFIXES])
    if not series and (whole := [f for f in visible if f.suffix.lower() in _WHOLE]):
        nearest = min(whole, key=lambda file: len(file.parts))
        raise InputError(
            f"{path}: expected TIFF, PNG or .npy files in the folder, got none; if the scan is one "
            f"file, such as {nearest}, name that"
        )
    scan = choose(path, series, source.key)
    numbering = Numbering(scan[0].files) if len(scan) == 1 else None
    files = numbering.files if numbering else sorted(files_of(scan), key=natural_key)
    found = Recording(f"folder of {len(files)} files", open_frames(files), bare=True)
    found.layout = meaning(scan[0].name, LAYOUTS)
    took = [str(scan[0]) if numbering else f"{len(files)} files"]
    left = [some for some in series if some not in scan]
    for role in ROLES:
        if fitting := [s for s in left if s.role == role and _suits(s, files, found.data)]:
            found.values[role] = open_frames(sorted(files_of(fitting), key=natural_key))
            if found.values[role].shape[1:] == found.data.shape[1:]:
                found.layout = found.layout or "projections"
            took.append(f"{role}s {' and '.join(map(str, fitting))}")
            left = [some for some in left if some not in fitting]
    found.files += files_of([some for some in series if some not in left or "/" not in some.name])
    tables = [file for file in visible if _ANGLE_FILE.fullmatch(file.name)]
    if numbering:
        _check_counter(numbering)
        found.labels = numbering.labels
        if numbering.angles is not None:
            found.values["angles"], found.angle_unit = numbering.angles, "degrees"
            found.layout = found.layout or "projections"
    if len(tables) == 1 and "angles" not in found.values:
        found.values["angles"] = tables[0]
        found.files.append(tables[0])
    rest = [
        *map(str, left),
        *(f.name for f in sorted(set(visible) - {*found.files, *files_of(left)})),
    ]
    if rest or len(took) > 1 or files[0].parent != path:
        skipped = ", ".join(rest[:6]) + ", ..." * (len(rest) > 6)
        log.info("%s: took %s; skipped %s", path, ", ".join(took), skipped or "nothing")
    return found


def _walk(folder: Path, taken: set[Path], depth: int) -> list[Path]:
    files = listing(folder)
    if not depth:
        return files
    for child in subfolders(folder):
        if child.resolve() not in taken and not meaning(child.name, {"results": _RESULTS}):
            try:
                files += _walk(child, taken, depth - 1)
            except InputError as error:
                log.info("skipped %s", error)
    return files


def _suits(series: Series, scan: list[Path], data: Lazy) -> bool:
    """Flats from another folder must be of the scan's shape, and be raw only if the scan is."""
    if series.files[0].parent == scan[0].parent:
        return True
    frames = open_frames(series.files)
    processed = data.dtype.kind == "f" and frames.dtype.kind != "f"
    return frames.shape[-2:] == data.shape[-2:] and not processed


def _check_counter(numbering: Numbering) -> None:
    files, counter = numbering.files, numbering.counter
    if counter is not None and len(files) > 3 and (steps := np.diff(counter)).max() > 1:
        gap = int(np.argmax(steps > 1))
        warnings.warn(
            f"{files[0].parent}: the numbers jump from {files[gap].name} to "
            f"{files[gap + 1].name}; a file may be missing",
            MarsWarning,
            stacklevel=2,
        )
