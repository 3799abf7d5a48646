"""A folder of numbered TIFF or `.npy` files, with whatever else an instrument left there."""

import itertools
import logging
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ... import checks
from ...errors import InputError, MarsWarning
from ..arrays import Lazy, natural_key
from ..arrays.folder import FRAME_SUFFIXES, listing, open_frames, subfolders
from . import names
from .recording import Recording, Source

log = logging.getLogger(__name__)

_ROLES = {
    "flat": r"(flat|white|bright)(s|fields?|after|before)?|obs?|openbeams?|ff|refs?|refhst|io",
    "dark": r"dark(s|fields?|current|end|hst|after|before)?|dc|df|di",
}
_LAYOUTS = {"sinograms": r"sino(s|grams?)?", "projections": r"proj(s|ections?)?|radios?|tilt"}
_RESULTS = r"recs?|recon(s|structed|structions?)?|results?|output|previews?|thumb(s|nails?)?"
_ANGLE_FILE = re.compile(r".*(angle|theta).*\.(txt|csv|tsv|dat)|.*\.(raw)?tlt", re.IGNORECASE)
_LEAD = 3  # how many times the scan must outweigh any other series, to be taken unasked


@dataclass(eq=False)
class _Series:
    name: str  # with # for each number, from the top folder
    files: list[Path]

    def __post_init__(self) -> None:
        self.size = sum(file.stat().st_size for file in self.files)
        self.role = _meaning(self.name.rpartition("/")[2], _ROLES) or _meaning(self.name, _ROLES)

    def __str__(self) -> str:
        return f"{self.name} ({len(self.files)})"


def read(source: Source) -> Recording | None:
    if source.form != "folder":
        return None
    path, taken = source.path, {other.resolve() for other in source.others}
    visible = [file for file in _walk(path, taken, 2) if file.resolve() not in taken]
    series = _group(path, [file for file in visible if file.suffix.lower() in FRAME_SUFFIXES])
    scan = _choose(path, series, source.key)
    numbering = names.Numbering(scan[0].files) if len(scan) == 1 else None
    files = numbering.files if numbering else sorted(_files(scan), key=natural_key)
    found = Recording(f"folder of {len(files)} files", open_frames(files), files=_files(series))
    found.layout = _meaning(scan[0].name, _LAYOUTS)
    took = [str(scan[0]) if numbering else f"{len(files)} files"]
    left = [some for some in series if some not in scan]
    for role in _ROLES:
        if fitting := [s for s in left if s.role == role and _suits(s, files, found.data)]:
            found.values[role] = open_frames(_files(fitting))
            if found.values[role].shape[1:] == found.data.shape[1:]:
                found.layout = found.layout or "projections"
            took.append(f"{role}s {' and '.join(map(str, fitting))}")
            left = [some for some in left if some not in fitting]
    tables = [file for file in visible if _ANGLE_FILE.fullmatch(file.name)]
    if numbering:
        _check_counter(numbering)
        found.labels = numbering.labels
        if numbering.angles is not None:
            found.values["angles"], found.angle_unit = numbering.angles, "degrees"
    if len(tables) == 1 and "angles" not in found.values:
        found.values["angles"] = tables[0]
        found.files.append(tables[0])
    rest = [*map(str, left), *(f.name for f in sorted(set(visible) - set(found.files)))]
    if rest or len(took) > 1 or files[0].parent != path:
        skipped = ", ".join(rest[:6]) + ", ..." * (len(rest) > 6)
        log.info("%s: took %s; skipped %s", path, ", ".join(took), skipped or "nothing")
    return found


def _walk(folder: Path, taken: set[Path], depth: int) -> list[Path]:
    files = listing(folder)
    for child in subfolders(folder) if depth else ():
        if child.resolve() not in taken and not _meaning(child.name, {"results": _RESULTS}):
            try:
                files += _walk(child, taken, depth - 1)
            except InputError as error:
                log.info("skipped %s", error)
    return files


def _meaning(name: str, kinds: dict[str, str]) -> str | None:
    """The kind that a word of the name stands for, or else two words that follow each other."""
    words = re.findall("[a-z]+", name.casefold())
    words += [first + second for first, second in itertools.pairwise(words)]
    # A later kind comes first: ESRF's "ref_dark" is a dark.
    return next((k for k in reversed(kinds) if any(re.fullmatch(kinds[k], w) for w in words)), None)


def _group(top: Path, files: list[Path]) -> list[_Series]:
    groups: dict[str, list[Path]] = {}
    for file in files:
        name = file.parent.relative_to(top) / (names.pattern(file) + file.suffix[:4].lower())
        groups.setdefault(name.as_posix(), []).append(file)
    return [part for name, some in groups.items() for part in _parted(_Series(name, some))]


def _parted(series: _Series) -> list[_Series]:
    """Series that differ only in a number, as ct5s_# and ct1s_# do, each count from the start."""
    values = names.numbers(series.files)
    if values.shape[1] < 2 or len(set(values[:, -1])) == len(values):
        return [series]
    kinds, which, counts = np.unique(
        values[:, :-1], axis=0, return_inverse=True, return_counts=True
    )
    if len(kinds) < 2 or counts.max() < max(8, _LEAD * np.sort(counts)[-2]):
        return [series]
    parts = (
        [series.files[i] for i in np.flatnonzero(which.ravel() == k)] for k in range(len(kinds))
    )
    folder = series.name[: series.name.rfind("/") + 1]
    return [_Series(folder + re.sub(r"\d+(?=\D*$)", "#", part[0].name), part) for part in parts]


def _choose(path: Path, series: list[_Series], key: str | None) -> list[_Series]:
    """The scan: one series, or else all of the top folder's files that have no number."""
    if not series:
        raise InputError(f"{path}: expected TIFF or .npy files in the folder, got none")
    if key is not None:
        if len(chosen := [s for s in series if s.name.casefold().startswith(key.casefold())]) != 1:
            checks.choice("key", key, [some.name for some in series])
        return chosen if len(chosen) == 1 else [some for some in series if some.name == key]
    plain = [some for some in series if not some.role]
    top = [some for some in plain if "/" not in some.name]
    numbered = [some for some in top if len(some.files) > 1]
    # A name such as white_oak_# looks like a flat's, so such a series may yet be the scan.
    ranked = sorted(numbered or series, key=lambda s: s.size / (8 if s.role else 1), reverse=True)
    best, *rivals = ranked
    if best in top and len(numbered) < 2 and 2 * len(best.files) <= len(_files(top)):
        return top
    named = [some for some in plain if len(some.files) > 1 and _meaning(some.name, _LAYOUTS)]
    if len(named) == 1 and not numbered:
        return named
    rivals = [s for s in rivals if best.role or (not s.role and len(s.files) > 1)]
    if rivals and best.size < _LEAD * rivals[0].size:
        raise InputError(
            f"{path}: expected one numbered series of projections or sinograms, got both {best} "
            f"and {rivals[0]}; choose one with --key, or name the other with --flat or --dark"
        )
    return [best]


def _suits(series: _Series, scan: list[Path], data: Lazy) -> bool:
    """Flats from another folder must be of the scan's shape, and be raw only if the scan is."""
    if series.files[0].parent == scan[0].parent:
        return True
    frames = open_frames(series.files)
    processed = data.dtype.kind == "f" and frames.dtype.kind != "f"
    return frames.shape[-2:] == data.shape[-2:] and not processed


def _files(series: list[_Series]) -> list[Path]:
    return [file for some in series for file in some.files]


def _check_counter(numbering: names.Numbering) -> None:
    files, counter = numbering.files, numbering.counter
    if counter is not None and len(files) > 3 and (steps := np.diff(counter)).max() > 1:
        gap = int(np.argmax(steps > 1))
        warnings.warn(
            f"{files[0].parent}: the numbers jump from {files[gap].name} to "
            f"{files[gap + 1].name}; a file may be missing",
            MarsWarning,
            stacklevel=2,
        )
