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
                f"{path}: expected one value per pixel, got a colour image with "
                f"{first.samplesperpixel}; save it in grey"
            )
        if count == 1:
            return _single(path, tiff)
        model = _page(path, first)
    lock = threading.Lock()
    parsed: dict[int, Lazy] = {}  # pages that are read in parts come round again for each part

    def parse(index: int) -> Lazy:
        page = tiff.pages[index].aspage()
        if (page.shape, page.dtype) != (first.shape, first.dtype):
            raise InputError(
                f"{path}: expected every page to be {first.dtype} {first.shape} like the "
                f"first, got {page.dtype} {page.shape} on page {index}"
            )
        return _page(path, page)

    def fetch(box: Box) -> np.ndarray:
        values = np.empty(extent(box), first.dtype)
        with lock, _quiet():
            for index, frame in enumerate(values, box[0].start):
                page = parsed.get(index) or parse(index)
                frame[:] = page.fetch(box[1:])
                if page.direct and frame.shape != page.shape:
                    parsed[index] = page
        return values

    return Lazy(str(path), (count, *first.shape), np.dtype(first.dtype), fetch, (1, *model.grain))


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

    return Lazy(str(path), page.shape, page.dtype, fetch, grain=page.shape)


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
