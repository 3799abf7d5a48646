"""A small writer of OLE compound files, which olefile can only read; and Zeiss scans in them."""

import struct

import numpy as np

SECTOR, MINI, CUTOFF = 4096, 64, 4096
END, FREE, TABLE = 0xFFFFFFFE, 0xFFFFFFFF, 0xFFFFFFFD


def _append(space, table, data, unit):
    """Store data as a chain of sectors, and give the first one's number."""
    start, count = len(table), -(-len(data) // unit)
    table += [*range(start + 1, start + count), END]
    space += data.ljust(count * unit, b"\0")
    return start


def _padded(numbers, count):
    return np.array([*numbers, *[FREE] * (-len(numbers) % count)], "<u4").tobytes()


def write_ole(path, streams):
    """`streams` are bytes by "storage/name"."""
    body, fat, small, minifat = bytearray(), [], bytearray(), []
    entries = {"": [5, END, 0], **{name.split("/")[0]: [1, 0, 0] for name in streams}}
    for name, data in streams.items():
        place = (body, fat, data, SECTOR) if len(data) >= CUTOFF else (small, minifat, data, MINI)
        entries[name] = [2, _append(*place), len(data)]
    entries[""][1:] = _append(body, fat, bytes(small), SECTOR), len(small)
    mini_start = _append(body, fat, _padded(minifat, SECTOR // 4), SECTOR)

    def first_child(parent, after=0):
        later = list(enumerate(entries))[after + 1 :]
        return next((i for i, name in later if name.rpartition("/")[0] == parent), FREE)

    directory = b""
    for index, (name, (kind, start, size)) in enumerate(entries.items()):
        parent, _, own = name.rpartition("/")
        text = (own or "Root Entry").encode("utf-16-le")
        links = FREE, first_child(parent, index) if name else FREE, first_child(name)
        directory += struct.pack(
            "<64sHBB3I36xIQ", text, len(text) + 2, kind, 1, *links, start, size
        )
    directory_start = _append(body, fat, directory, SECTOR)
    fields = 0x3E, 4, 0xFFFE, 12, 6, -(-len(directory) // SECTOR), 1, directory_start, 0, CUTOFF
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x5I", *fields)
    header += struct.pack("<4I", mini_start, directory_start - mini_start, END, 0) + _padded(
        [len(fat)], 109
    )
    path.write_bytes(header.ljust(SECTOR, b"\0") + body + _padded([*fat, TABLE], SECTOR // 4))


def write_txrm(path, frames, degrees, more):
    """A cone beam with 100 mm on each side of the axis, and voxels of 1 mm."""
    views, rows, channels = frames.shape
    whole = {"NoOfImages": views, "ImageHeight": rows, "ImageWidth": channels, "DataType": 5}
    real = {"Angles": degrees, "PixelSize": 1000, "StoRADistance": -100, "DtoRADistance": 100}
    streams = {f"ImageInfo/{name}": np.int32(value) for name, value in whole.items()}
    streams |= {f"ImageInfo/{name}": np.float32(value) for name, value in real.items()}
    streams |= {f"ImageData{i // 100 + 1}/Image{i + 1}": frame for i, frame in enumerate(frames)}
    write_ole(path, {name: values.tobytes() for name, values in (streams | more).items()})
