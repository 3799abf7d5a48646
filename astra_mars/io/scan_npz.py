"""The project's own scan format: plain arrays in an `.npz` file. `docs/formats.md` has the keys."""

import dataclasses

import numpy as np

from ..runtime.files import PathLike, atomic
from ..scan import Scan

FORMAT_VERSION = 1


def write_scan(scan: Scan, path: PathLike) -> None:
    """Write a scan, whole or not at all. What has no value is left out."""
    values = {
        field.name: getattr(part, field.name)
        for part in (scan, scan.geometry)
        for field in dataclasses.fields(part)
        if field.name not in ("geometry", "channels")
    }
    arrays = {name: value for name, value in values.items() if value is not None}
    with atomic(path) as draft, open(draft, "wb") as file:
        np.savez(file, format_version=FORMAT_VERSION, **arrays)
