"""TIFF images and stacks, as (rows, columns) or (pages, rows, columns)."""

import contextlib
import logging
import struct
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .lazy import Box, Lazy, check_bytes, damaged, extent, raw


def open_tiff(path: Path, closing: contextlib.ExitStack) -> Lazy:
    import tifffile

    with _quiet():
        tiff = closing.enter_context(tifffile.TiffFile(path))
        count, first = len(tiff.pages), tiff.pages.first
        _check_end(path, tiff)
        if first.axes.endswith("S"):
            raise InputError(
                f"{path}: expected one value a pixel, got a colour image with "
                f"{first.samplesperpixel}; save it in grey"
            )
        if count == 1:
            return _single(path, tiff)
    lock = threading.Lock()

    def fetch(box: Box) -> np.ndarray:
        values = np.empty(extent(box), first.dtype)
        for index, frame in enumerate(values, box[0].start):
            with lock, _quiet():
                page = tiff.pages[index].aspage()
                if (page.shape, page.dtype) != (first.shape, first.dtype):
                    raise InputError(
                        f"{path}: expected every page to be {first.dtype} {first.shape} like the "
                        f"first, got {page.dtype} {page.shape} on page {index}"
                    )
                frame[:] = _page(path, page).fetch(box[1:])
        return values

    shape = count, *first.shape
    return Lazy(str(path), shape, np.dtype(first.dtype), fetch, packed=not first.is_final)


def _single(path: Path, tiff: Any) -> Lazy:
    """One page. ImageJ keeps a whole large stack behind one."""
    page = _page(path, tiff.pages.first)
    frames = int((tiff.imagej_metadata or {}).get("images", 1))
    if frames == 1 or not tiff.pages.first.is_final:
        return page
    return raw(path, tiff.pages.first.dataoffsets[0], (frames, *page.shape), page.dtype)


def _page(path: Path, page: Any) -> Lazy:
    if page.is_final:  # stored just as NumPy holds it
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        return raw(path, page.dataoffsets[0], page.shape, dtype)

    def fetch(box: Box) -> np.ndarray:
        check_bytes(path, page.nbytes)
        return page.asarray(maxworkers=1)[box]

    return Lazy(str(path), page.shape, page.dtype, fetch, packed=True)


def _check_end(path: Path, tiff: Any) -> None:
    """tifffile gives the pages before a cut as if they were all."""
    file, layout = tiff.filehandle, tiff.tiff
    last = tiff.pages[len(tiff.pages) - 1]
    end = max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True)))
    file.seek(last.offset)
    (tags,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
    file.seek(tags * layout.tagsize, 1)
    if end > file.size or file.read(layout.offsetsize) != bytes(layout.offsetsize):
        raise damaged(path, f"it ends early, at page {len(tiff.pages)}")


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Hold back tifffile's own complaints in this thread; ours name the cause."""
    thread, logger = threading.get_ident(), logging.getLogger("tifffile")

    def elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger.addFilter(elsewhere)
    try:
        yield
    finally:
        logger.removeFilter(elsewhere)
