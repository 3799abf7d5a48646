"""Compressed frames, decoded once into a temporary file so that they can be read row by row."""

import contextlib
import logging
import os
import shutil
import tempfile
import threading
from typing import Any

import numpy as np

from .lazy import Box, Lazy, extent

log = logging.getLogger(__name__)

_IN_MEMORY = 2**27  # bytes; a smaller array needs no file
_BATCH = 2**26  # bytes that are decoded at a time


def unpacked(array: Lazy, closing: contextlib.ExitStack) -> Lazy:
    """The same (rows, views, channels), with rows that are cheap to read one after another."""
    return Lazy(array.name, array.shape, array.dtype, _Copy(array, closing).fetch)


def temporary_file(closing: contextlib.ExitStack) -> tuple[Any, str]:
    """A nameless file, in memory while it is small, and the folder that it spills to."""
    # /tmp is often held in memory, and /var/tmp never is.
    on_disk = "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK)
    folder = "/var/tmp" if on_disk else tempfile.gettempdir()
    return closing.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=folder)), folder


class _Copy:
    """Fills up on demand, a band at a time. A band is the rows that the format decodes together."""

    def __init__(self, array: Lazy, closing: contextlib.ExitStack) -> None:
        self._array, self._band = array, array.grain[0]
        self._line = array.shape[2] * array.dtype.itemsize  # bytes of one row in one view
        self._copied: dict[int, bool] = {}  # whether each band that was tried is in the file
        self._lock = threading.Lock()
        self._file, self._folder = temporary_file(closing)
        self._file.truncate(array.size * array.dtype.itemsize)

    def fetch(self, box: Box) -> np.ndarray:
        rows, views, channels = box
        with self._lock:
            bands = range(rows.start // self._band, (rows.stop - 1) // self._band + 1)
            for band in bands:
                if band not in self._copied:
                    self._copied[band] = self._copy(band)
            if not all(self._copied[band] for band in bands):
                return self._array.fetch(box)
            values = np.empty((*extent(box)[:2], self._array.shape[2]), self._array.dtype)
            for row, sinogram in enumerate(values, rows.start):
                self._seek(row, views.start)
                self._file.readinto(sinogram.view(np.uint8))
        return values[..., channels]

    def _copy(self, band: int) -> bool:
        count, views, channels = self._array.shape
        rows = slice(band * self._band, min((band + 1) * self._band, count))
        frame = (rows.stop - rows.start) * self._line
        if frame * views > max(_IN_MEMORY, shutil.disk_usage(self._folder).free / 2):
            if all(self._copied.values()):
                log.warning(
                    "%s has no room to unpack %s, so reading is slow; set TMPDIR to a larger disk",
                    self._folder,
                    self._array.name,
                )
            return False
        step = max(1, _BATCH // frame)
        for first in range(0, views, step):
            some = slice(first, min(first + step, views))
            values = self._array.fetch((rows, some, slice(0, channels)))
            if not np.can_cast(values.dtype, self._array.dtype):  # a folder of mixed types
                return False
            for row, part in enumerate(values, rows.start):
                self._seek(row, first)
                self._file.write(part.astype(self._array.dtype).tobytes())
        return True

    def _seek(self, row: int, view: int) -> None:
        self._file.seek((row * self._array.shape[1] + view) * self._line)
