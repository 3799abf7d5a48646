"""What lab scanners share: a text file of `key=value` lines, beside one TIFF for each view."""

import collections
import logging
import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .... import checks
from ....core.geometry import MAX_CHANNELS, MAX_ROWS
from ....errors import InputError, MarsWarning
from ...arrays import Lazy
from ...arrays.folder import listing, open_frames
from ...arrays.text import read_text
from ..angles import MAX_VIEWS, from_table
from ..recording import Recording, ScanFile

log = logging.getLogger(__name__)

_SERIES = 16  # files that are numbered alike
_MOVEMENTS = {
    "helix": ("helical", "the rise in each turn with --helix"),
    "lamino_angle": ("tilted", "the tilt with --lamino-angle"),
}


class Description:
    """The values of a file, as `section/key` or as a bare key, whatever their case and spaces."""

    def __init__(self, path: Path, options: Mapping[str, Any]) -> None:
        self.path, self.options = path, options
        self.values, section = dict[str, str](), ""
        for line in map(str.strip, read_text(path).split("\n")):
            if match := re.match(r"\[(.*?)\]", line):
                section = _plain(match[1])
            elif "=" in line and not line.startswith((";", "#")):
                key, value = line.split("=", 1)
                for name in (f"{section}/{_plain(key)}", _plain(key)):
                    self.values.setdefault(name, value.strip().strip('"'))

    def text(self, key: str) -> str:
        return self.values.get(_plain(key), "")

    def number(self, key: str, default: float | None = None, **limits: Any) -> float:
        """With no `default` it must be there, and be positive."""
        if not (text := self.text(key)):
            if default is None:
                raise InputError(f"{self.path}: expected a value for {key}, got none")
            return default
        name = f"{self.path}: {key}"
        return checks.number(name, text.replace(",", "."), positive=default is None, **limits)

    def shape(self, *keys: str) -> tuple[int, ...]:
        """The numbers of views, rows and channels, from their keys."""
        limits = zip(keys, (MAX_VIEWS, MAX_ROWS, MAX_CHANNELS), strict=True)
        return tuple(int(self.number(key, low=2, high=most)) for key, most in limits)

    def needs(self, option: str, key: str) -> str | None:
        """A refusal, unless the user gives the `option` that says how the scanner moved."""
        if {option, "vectors"} & set(self.options):
            return None
        kind, flag = _MOVEMENTS[option]
        return (
            f"this is a {kind} scan ({key} is {self.text(key)[:40]!a}), and the file's units and "
            f"signs for that are not published; give {flag}, or --vectors FILE"
        )

    def measured_angles(self, tables: Iterable[Path], nominal: np.ndarray) -> dict[str, Any]:
        """The stage's own steps from the first table that exists, else the nominal angles."""
        table = next((path for path in tables if path.is_file()), None)
        if table is None:
            return {"angles": nominal}
        try:
            angles = _stage_angles(table, len(nominal))
        except InputError as error:
            warnings.warn(f"{error}; even steps are taken instead", MarsWarning, stacklevel=2)
            return {"angles": nominal, "table": table}
        steps = np.unwrap(angles, period=360) - angles[0]
        sense = np.sign(np.median(steps) * np.median(nominal - nominal[0]))
        log.info("the angles are taken from %s", table.name)
        return {"angles": nominal[0] + sense * steps, "table": table}


def find_description(source: ScanFile, suffixes: tuple[str, ...], mark: str) -> Description | None:
    """The file, or the folder's only one, that has the key `mark`. A telling suffix will do."""
    if source.form == "text":
        named = source.path.suffix.lower() in set(suffixes) - {".log"}
        found = Description(source.path, source.options)
        return found if named or found.text(mark) else None
    files = listing(source.path) if source.form == "folder" else []
    files = [f for f in files if f.suffix.lower() in suffixes and f.stat().st_size < 2**20]
    scans = [found for file in files if (found := Description(file, source.options)).text(mark)]
    # A reconstruction leaves a copy of the scan's file.
    scans = [scan for scan in scans if not re.search("_rec(on)?$", scan.path.stem)] or scans
    if source.key is not None:
        scans = [scan for scan in scans if source.key in (scan.path.name, scan.path.stem)]
    if len(scans) > 1:
        names = ", ".join(scan.path.name for scan in scans[:8])
        raise InputError(f"{source.path}: expected one scan, got {names}; name one of these files")
    return scans[0] if scans else None


def numbered(folder: Path, prefixes: Iterable[str], digits: str = "+") -> dict[int, Path]:
    """By their number, the TIFFs of the first prefix that any has, or else the only series."""
    files = listing(folder) if folder.is_dir() else []
    starts = collections.Counter(re.sub(r"(?i)[0-9]+\.tiff?$", "", file.name) for file in files)
    renamed = [start for start, count in starts.items() if count >= _SERIES]
    if len(renamed) == 1:
        prefixes = [*prefixes, *renamed]
    for prefix in prefixes:
        name = re.compile(rf"{re.escape(prefix)}([0-9]{digits})\.tiff?", re.IGNORECASE)
        if found := {int(match[1]): f for f in files if (match := name.fullmatch(f.name))}:
            return dict(sorted(found.items()))
    return {}


def cone_recording(
    form: str, path: Path, files: dict[int, Path], shape: tuple[int, ...], values: dict[str, Any]
) -> Recording:
    """A scan of `shape` (views, rows, channels), from its first files. Angles are degrees."""
    views, table = shape[0], values.pop("table", None)
    values |= {"beam": "cone", "readings": "counts", "length_unit": "mm"}
    data = Lazy.of(str(path), np.broadcast_to(np.uint16(0), shape))
    found = Recording(form, data, values, [path], angle_unit="degrees", layout="projections")
    found.files += [*files.values(), *filter(None, [table])]
    first = min(files, default=0)
    wanted = range(min(first, 1), min(first, 1) + views)
    if not files:
        found.refusal = f"expected {views} projections, as numbered TIFFs beside it, got none"
    elif missing := [number for number in wanted if number not in files]:
        found.refusal = (
            f"expected {views} projections like {files[first].name}, got {views - len(missing)}, "
            f"with none numbered {missing[0]}; copy the whole scan"
        )
    elif len(files) > views + max(2, views // 2):
        found.refusal = (
            f"expected {views} projections like {files[first].name}, got {len(files)}; if they "
            "are of several scans or parts, name the file that describes one"
        )
    elif (frames := open_frames([files[number] for number in wanted])).shape != shape:
        found.refusal = (
            f"expected projections of shape {shape[1:]}, got {frames.shape[1:]}; use the files as "
            "the scanner wrote them, with --bin to make them smaller, or move this file away"
        )
    else:
        found.data = frames
        if len(files) > views:
            log.info(
                "took the first %d of %d projections, as %s says", views, len(files), path.name
            )
    return found


def _stage_angles(table: Path, views: int) -> np.ndarray:
    # Other tables may stand above that of the angles, so start at the last line of words.
    lines = read_text(table).split("\n")
    words = [i for i, line in enumerate(lines[:-3]) if re.match(r"\s*[^\W\d]", line)]
    heading = words[-1] if words else 0
    angles, _ = from_table(table, "\n" * heading + "\n".join(lines[heading:]))
    if not views <= len(angles) <= views + 1:
        raise InputError(
            f"{table}: expected {views} angles, one for each projection, got {len(angles)}"
        )
    return angles[:views]


def _plain(key: str) -> str:
    return "".join(key.casefold().split())
