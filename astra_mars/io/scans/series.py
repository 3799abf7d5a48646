"""The numbered series in a folder, and which of them is the scan."""

import itertools
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from .numbering import numbers, pattern

ROLES = {
    "flat": r"(flat|white|bright)(s|fields?|after|before)?|obs?|openbeams?|ff|refs?|refhst|io",
    "dark": r"dark(s|fields?|current|end|hst|after|before)?|dc|df|di",
}
LAYOUTS = {"sinograms": r"sino(s|grams?)?", "projections": r"proj(s|ections?)?|radios?|tilt"}
_LEAD = 3  # how many times the scan must outweigh any other series, to be taken unasked


@dataclass(eq=False)
class Series:
    name: str  # with # for each number, from the top folder
    files: list[Path]

    def __post_init__(self) -> None:
        self.size = sum(file.stat().st_size for file in self.files)
        self.role = meaning(self.name.rpartition("/")[2], ROLES) or meaning(self.name, ROLES)
        self.is_png = self.name.endswith(".png")

    def __str__(self) -> str:
        return f"{self.name} ({len(self.files)})"


def meaning(name: str, kinds: dict[str, str]) -> str | None:
    """The kind that a word of the name stands for, or else two words that follow each other."""
    words = re.findall("[a-z]+", name.casefold())
    words += [first + second for first, second in itertools.pairwise(words)]
    # A later kind comes first: ESRF's "ref_dark" is a dark.
    return next((k for k in reversed(kinds) if any(re.fullmatch(kinds[k], w) for w in words)), None)


def group(top: Path, files: list[Path]) -> list[Series]:
    groups: dict[str, list[Path]] = {}
    for file in files:
        name = file.parent.relative_to(top) / (pattern(file) + file.suffix[:4].lower())
        groups.setdefault(name.as_posix(), []).append(file)
    return [part for name, some in groups.items() for part in _parted(Series(name, some))]


def _parted(series: Series) -> list[Series]:
    """Series that differ only in a number, as ct5s_# and ct1s_# do, each count from the start."""
    values = numbers(series.files)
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
    return [Series(folder + re.sub(r"\d+(?=\D*$)", "#", part[0].name), part) for part in parts]


def choose(path: Path, series: list[Series], key: str | None) -> list[Series]:
    """The scan: one series, or else all of the top folder's files, if most have no number."""
    if not series:
        raise InputError(f"{path}: expected TIFF, PNG or .npy files in the folder, got none")
    if key is not None:
        return [_named(path, series, str(key))]
    # Beside TIFF or .npy frames, PNG files are previews.
    if any(not some.role and len(some.files) > 1 and not some.is_png for some in series):
        series = [some for some in series if not some.is_png]
    series = sorted(series, key=lambda some: -some.size)
    plain = [some for some in series if not some.role or _misnamed(some, series)]
    top = [some for some in plain if "/" not in some.name]
    numbered = [some for some in plain if len(some.files) > 1]
    here = [some for some in numbered if some in top]
    named = [some for some in numbered if meaning(some.name, LAYOUTS)]
    best, *rivals = here or (named if len(named) == 1 else numbered) or plain or series
    if len(here) < 2 and 2 * len(best.files) <= len(files_of(top)):
        return top
    rivals = [some for some in rivals if len(some.files) > 1 or not plain]
    if rivals and (not plain or best.size < _LEAD * rivals[0].size):
        raise InputError(
            f"{path}: expected one numbered series of projections or sinograms, got both {best} "
            f"and {rivals[0]}; choose one with --key, or name the other with --flat or --dark"
        )
    return [best]


def _named(path: Path, series: list[Series], key: str) -> Series:
    """The only series whose name is the key, or else starts with it, or else contains it."""
    wanted = key.casefold().replace("\\", "/")
    for fits in (str.__eq__, str.startswith, str.__contains__):
        if chosen := [some for some in series if fits(some.name.casefold(), wanted)]:
            break
    else:  # a key copied from a file's name has its digits, where the series has #
        chosen = [s for s in series if any(wanted in f.name.casefold() for f in s.files)]
    chosen = [some for some in chosen if not some.role] or chosen
    if len(chosen) != 1:
        raise InputError(
            f"key: expected a part of the name of one series in {path}, got {key!a}, which fits "
            f"{len(chosen) or 'none'} of {', '.join(map(str, (chosen or series)[:12]))}"
        )
    return chosen[0]


def _misnamed(some: Series, series: list[Series]) -> bool:
    """Whether a series such as white_oak_# is the scan after all, as it dwarfs the others."""
    others = [other for other in series if other is not some]
    if len(some.files) < 16 or any(some.size < _LEAD * other.size for other in others):
        return False
    rival = any(not other.role and some.size < 16 * other.size for other in others)
    return not rival or any(other.role == some.role for other in others)


def files_of(series: list[Series]) -> list[Path]:
    return [file for some in series for file in some.files]
