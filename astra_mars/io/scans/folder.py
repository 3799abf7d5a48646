"""A folder of numbered TIFF or `.npy` files, perhaps with its flats and darks among them."""

import logging
import re
import warnings
from collections.abc import Collection
from pathlib import Path

import numpy as np

from ...errors import InputError, MarsWarning
from ..arrays.folder import FRAME_SUFFIXES, listing, open_frames
from .recording import Recording

log = logging.getLogger(__name__)

_WORDS = {"flat": r"(flat|white)(s|field)?|ob|openbeam", "dark": r"dark(s|field)?"}


def read_folder(path: Path, others: Collection[Path]) -> Recording:
    """`others` are the files that options name, and so are not part of the scan."""
    taken = {other.resolve() for other in others}
    visible = [file for file in listing(path) if file.resolve() not in taken]
    files = [file for file in visible if file.suffix.lower() in FRAME_SUFFIXES]
    if not files:
        raise InputError(f"{path}: expected TIFF or .npy files in the folder, got none")
    fields = {name: [f for f in files if _named(f, words)] for name, words in _WORDS.items()}
    fields = {name: some for name, some in fields.items() if 0 < len(some) < len(files)}
    aside = {file for some in fields.values() for file in some}
    frames = _series([file for file in files if file not in aside] or files)
    if strays := sorted(set(visible) - aside - set(frames)):
        log.info("%s: skipped %d other files, such as %s", path, len(strays), strays[0].name)
    _check_numbering(frames)
    values = {name: open_frames(some) for name, some in fields.items()}
    return Recording(f"folder of {len(frames)} files", open_frames(frames), values, files)


def _named(file: Path, words: str) -> bool:
    return any(re.fullmatch(words, word) for word in re.findall("[a-z]+", file.stem.casefold()))


def _series(files: list[Path]) -> list[Path]:
    """The files of the scan: if a numbered series outnumbers all the rest, that alone."""
    groups: dict[str, list[Path]] = {}
    for file in files:
        groups.setdefault(re.sub("[0-9]+", "#", file.stem.casefold()), []).append(file)
    numbered = [some for name, some in groups.items() if "#" in name and len(some) > 1]
    if len(numbered) > 1:
        raise InputError(
            f"{files[0].parent}: expected one numbered series, got both {numbered[0][0].name} and "
            f"{numbered[1][0].name}; move one out, or name it with --flat or --dark"
        )
    return numbered[0] if numbered and 2 * len(numbered[0]) > len(files) else files


def _check_numbering(files: list[Path]) -> None:
    numbers = [int(found[-1]) for file in files if (found := re.findall("[0-9]{1,9}", file.stem))]
    steps = np.diff(numbers)
    if len(numbers) == len(files) > 3 and np.median(steps) == 1 and steps.max() > 1:
        gap = int(np.argmax(steps > 1))
        warnings.warn(
            f"{files[0].parent}: the numbers jump from {files[gap].name} to "
            f"{files[gap + 1].name}; a file may be missing",
            MarsWarning,
            stacklevel=2,
        )
