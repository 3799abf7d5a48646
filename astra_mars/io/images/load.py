"""Images from files and folders, one slice at a time."""

import contextlib
import logging
import os
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ... import checks, intensities
from ...core.scan import WATER
from ...errors import InputError, MarsWarning
from ...runtime.files import PathLike
from ..arrays import natural_key
from ..arrays.lazy import reading
from ..arrays.png import InColour
from .formats import dicom_in
from .formats.containers import OPENERS
from .image_file import ImageFile, NotAnImage

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Image:
    """One slice from a file. It stands in for its array wherever an array is taken.

    Attributes:
        attenuation: float32, per unit length.
        unit: what the file's values were taken to be.
        pixel: the pixel's width in mm, if the file gives it; in an output of ours, in its unit.
    """

    attenuation: np.ndarray = field(repr=False)
    unit: str
    pixel: float | None
    path: Path

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.attenuation, dtype, copy=copy)


def load_images(
    paths: PathLike | Iterable[PathLike], *, unit: str | None = None, water: float | None = None
) -> Iterator[Image]:
    """Every slice of some files and folders as attenuation, each read when it is asked for.

    Args:
        paths: DICOM, TIFF, PNG, MRC, `.npy`, `.mat` or our HDF5 files, or folders of them.
        unit: "hu", "shifted-hu", "attenuation" or "grey". By default each file's header says,
            or else its values, and the choice is logged.
        water: the attenuation that water is given; 0.02 per mm by default.
    """
    given = [Path(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    unit = None if unit is None else checks.choice("unit", unit, intensities.UNITS)
    water = WATER if water is None else checks.number("water", water, positive=True)
    return _images(given, find_files(given), unit, water)


def find_files(paths: Iterable[Path]) -> list[Path]:
    """The files named, and those in the folders named, hidden ones aside."""
    files = []
    for path in paths:
        if path.is_dir():
            for folder, children, names in os.walk(path):
                children[:] = _visible(children)
                found = (Path(folder, name) for name in _visible(names))
                files += [file for file in found if file.is_file()]
        elif path.is_file():
            files.append(path)
        else:
            raise InputError(f"{path}: there is no such file or folder")
    return files


def _visible(names: list[str]) -> list[str]:
    return sorted(
        (name for name in names if not name.startswith(".")),
        key=lambda name: natural_key(Path(name)),
    )


def _series_order(files: list[Path]) -> list[Path]:
    """Each DICOM series by position, where its first file stood."""
    first: dict[str, int] = {}
    keys = {}
    for index, path in enumerate(files):
        series, position = dicom_in.place(path) or (str(path), 0.0)
        keys[path] = first.setdefault(series, index), position
    return sorted(files, key=keys.__getitem__)


def _images(
    given: list[Path], files: list[Path], unit: str | None, water: float
) -> Iterator[Image]:
    seen: set[str] = set()
    refusal = None
    for path in files if files == given else _series_order(files):
        try:
            for image in _slices(path, unit, water):
                if image.unit not in seen:
                    seen.add(image.unit)
                    log.info("%s: taken to be in %s", path.name, intensities.UNITS[image.unit])
                yield image
        except (NotAnImage, InColour) as error:
            if len(files) == 1:
                raise
            log.info("skipped %s", error)
        except InputError as error:
            if path in given:
                raise
            refusal = refusal or error
            warnings.warn(f"skipped {error}", MarsWarning, stacklevel=2)
    if not seen:
        names = ", ".join(map(str, given[:3])) or "paths"
        raise refusal or InputError(f"{names}: expected images, found none")


def _slices(path: Path, unit: str | None, water: float) -> Iterator[Image]:
    with _named_errors(path), reading(path), _open(path) as source:

        def read(index: int) -> np.ndarray:
            return checks.array("pixels", source.read(index))

        # One decision serves the whole file, so that its slices stay alike.
        picks = {source.count * k // 4 for k in (1, 2, 3)}
        sample = {index: read(index) for index in picks}
        values = np.stack(list(sample.values()))
        unit = unit or source.unit or intensities.guess_unit(values)
        grey = intensities.grey_range(values) if unit == "grey" else (0.0, 1.0)
        for index in range(source.count):
            values = sample.pop(index) if index in sample else read(index)
            yield Image(
                intensities.to_attenuation(values, unit, water, grey), unit, source.pixel, path
            )


def _open(path: Path) -> contextlib.AbstractContextManager[ImageFile]:
    with open(path, "rb") as file:
        head = file.read(132)
    opener = OPENERS.get(path.suffix.lower())
    if opener and head[128:] != b"DICM":
        return opener(path)
    if dicom_in.is_dicom(head):
        return dicom_in.open_dicom(path)
    if path.suffix.lower() == ".dcm":
        raise InputError("expected a DICOM file, got one with no DICOM header")
    raise NotAnImage(f"expected DICOM or one of {', '.join(OPENERS)}, got another kind of file")


@contextlib.contextmanager
def _named_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise type(error)(f"{path}: {error}") from None
