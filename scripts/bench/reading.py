"""Time and memory of reading detector rows from a full-size scan, in each kind of container.

    python -m bench.reading FOLDER [FORM ...]

The scan is 3000 views of 2000 x 2000. Only a band of rows is written, so the files are sparse.
"""

import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import h5py
import numpy as np
import tifffile

from astra_mars.io.scans import open_scan

VIEWS, SIDE, BAND = 3000, 2000, range(992, 1008)
FORMS = {"hdf5": "scan.h5", "tiff": "scan.tif", "folder": "frames"}
SCANNER = {"beam": "cone", "pitch": 0.2, "source_to_axis": 200, "source_to_detector": 800}


def sinogram() -> np.ndarray:
    """Counts behind a disc that is off the axis."""
    miss = np.linspace(-1, 1, SIDE) - 0.1 * np.cos(np.linspace(0, 2 * np.pi, VIEWS))[:, None]
    expected = 5000 * np.exp(-2 * np.sqrt(np.maximum(0.5 - miss**2, 0)))
    return np.random.default_rng(0).poisson(expected).astype("u2")


def write(path: Path, form: str) -> None:
    views, shape, rows = sinogram()[:, None], (VIEWS, SIDE, SIDE), slice(BAND.start, BAND.stop)
    if form == "hdf5":
        with h5py.File(path, "w") as file:
            data = file.create_dataset(
                "exchange/data", shape, "u2", chunks=(1, 16, SIDE), fillvalue=5000
            )
            data[:, rows] = np.repeat(views, len(BAND), 1)
    elif form == "tiff":
        tifffile.memmap(path, shape=shape, dtype="u2", bigtiff=True)[:, rows] = views
    else:
        path.mkdir()
        for index, view in enumerate(views):
            tifffile.memmap(path / f"view_{index}.tif", shape=shape[1:], dtype="u2")[rows] = view


def read(path: str, factor: int) -> None:
    warnings.simplefilter("ignore")
    began = time.process_time()
    with open_scan(path, angles="0:360", incident=5000, bin=factor, **SCANNER) as stack:
        opened = time.process_time()
        for row in range(BAND.start // factor, BAND.stop // factor):
            stack[row]
    each = (time.process_time() - opened) / len(BAND)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"bin {factor}: {opened - began:.1f} s to open, {each:.3f} s a recorded row, {peak:.2f} GiB"
    )


def main(folder: str, *forms: str) -> None:
    for form in forms or FORMS:
        if not (path := Path(folder, FORMS[form])).exists():
            write(path, form)
        for factor in (1, 4):  # each in a process of its own, whose peak memory is then its own
            print(f"{form}, ", end="", flush=True)
            code = f"from bench.reading import read; read({str(path)!r}, {factor})"
            subprocess.run([sys.executable, "-c", code], check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
