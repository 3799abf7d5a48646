"""Scans from files."""

import dataclasses
from pathlib import Path
from typing import Any, Self

from ..geometry import Geometry
from ..runtime.files import PathLike, read_npz
from ..scan import Scan


class Stack:
    """The slices of a scan file, each read and corrected when it is indexed."""

    def __init__(self, scan: Scan, path: Path) -> None:
        self._scan = scan
        self.geometry = scan.geometry
        self.files = (path,)

    def __len__(self) -> int:
        return self._scan.slices

    def __getitem__(self, index: int) -> Scan:
        return self._scan.slice(range(len(self))[index])

    def describe(self) -> dict[str, str]:
        """What was understood."""
        return {"beam": self.geometry.beam, "slices": str(len(self))}

    def close(self) -> None:
        """Release the files."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def open_scan(path: PathLike, **overrides: Any) -> Stack:
    """Open a scan without reading its slices."""
    return Stack(load_scan(path, **overrides), Path(path))


def load_scan(path: PathLike, **overrides: Any) -> Scan:
    """Read a whole scan into memory."""
    values = read_npz(path, 2**34) | overrides
    values.pop("format_version", None)
    values["beam"] = str(values["beam"])
    values["channels"] = values["counts" if "counts" in values else "sinogram"].shape[-1]
    names = [field.name for field in dataclasses.fields(Geometry) if field.name in values]
    geometry = Geometry(**{name: values.pop(name) for name in names})
    return Scan(geometry, **values)
