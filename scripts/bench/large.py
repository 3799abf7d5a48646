"""Full-size cone beams: whole volumes, and the furthest slices of scans too large to run whole."""

from pathlib import Path

import h5py
import numpy as np
from common import percent_error, say
from scipy import ndimage

import astra_mars as am
from astra_mars.core import regions
from astra_mars.simulation.simulate import cone_round

from .apart import run_python
from .study import Row, Study, table

METHODS = {"FDK": ["--method", "fdk"], "default": []}
SIDE, QUICK_SIDE = 256, 24  # of the foam that is simulated if the data folder has no large/
WIDTHS, QUICK_WIDTHS = (1000, 2000), (48,)  # of the cylinder's scans
FURTHEST = 8  # slices of those that are reconstructed
PHOTONS = 1500


def report(study: Study) -> None:
    paths = [] if study.quick else sorted(study.data.glob("large/*.scan.npz"))
    small = _foam(study.scratch / "small.scan.npz", QUICK_SIDE)
    _command(study, small, "--solver", "local")  # compiles the kernels
    paths = paths or [small if study.quick else _foam(study.scratch / "foam.scan.npz", SIDE)]
    wholes = [row for path in paths for row in _whole(study, path)]
    parts = [
        row for width in (QUICK_WIDTHS if study.quick else WIDTHS) for row in part(study, width)
    ]
    study.write(
        "large",
        {"whole": wholes, "furthest": parts},
        table(wholes),
        "The whole command, with the kernels compiled. Pairs are for each detector row. The error "
        "is the RMS, in per cent of the truth's 99th percentile.",
        table(parts),
        f"The {FURTHEST} slices furthest from the source's plane, of a plain cylinder in a cone of "
        "10 degrees up and down. The error is inside the cylinder.",
    )


def _command(study: Study, path: Path, *flags: object) -> tuple[float, float]:
    line = "-m", "astra_mars", "reconstruct", path, "-q", "--device", "cpu"
    return run_python(*line, "-o", study.scratch / "volume.npy", *flags)


def _whole(study: Study, path: Path) -> list[Row]:
    geometry, rows = am.load_scan(path).geometry, []
    for method, flags in METHODS.items():
        say(f"{path.name}: {method}")
        seconds, peak = _command(study, path, *flags)
        truth = np.load(str(path).replace(".scan.", ".reference."))["truth"]
        percent = percent_error(np.load(study.scratch / "volume.npy"), truth)
        pairs = seconds / geometry.rows / study.pair_seconds(geometry.plane())
        scan = {"voxels": " x ".join(map(str, geometry.grid)), "views": geometry.views}
        figures = {"percent": percent, "seconds": seconds, "pairs": pairs, "peak_gib": peak}
        rows.append(scan | {"method": method} | figures)
    return rows


def _foam(path: Path, side: int) -> Path:
    pores = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(side,) * 3), 2) > 0.02
    inside = np.hypot(*np.mgrid[:side, :side] - (side - 1) / 2) < 0.46 * side
    truth = np.float32(3 / side * ~pores * inside)
    am.simulate(truth, cone_round(truth.shape, 1.0, 10, side * 3 // 2), incident=PHOTONS).save(path)
    np.savez(str(path).replace(".scan.", ".reference."), truth=truth)
    return path


def part(study: Study, width: int) -> list[Row]:
    path, rows = study.scratch / "cylinder.h5", []
    density, slices = cylinder(path, width), f"{width - FURTHEST}:{width}"
    inside = np.hypot(*np.mgrid[:width, :width] - (width - 1) / 2) < 0.4 * width
    for method, flags in METHODS.items():
        say(f"a cylinder of {width} pixels: {method}")
        seconds, peak = _command(study, path, "--slices", slices, *flags)
        misses = np.load(study.scratch / "volume.npy")[:, inside] / density - 1
        figures = {"percent": 100 * float(np.sqrt(np.mean(misses**2))), "seconds": seconds}
        rows.append({"width": width, "method": method} | figures | {"peak_gib": peak})
    path.unlink()
    return rows


def cylinder(path: Path, width: int) -> float:
    """Write the rows that see the furthest slices, and return the cylinder's attenuation."""
    rows, views, near, radius = width * 9 // 8, width * 3 // 2, 3.0 * width, 0.46 * width
    values = {"beam": "cone", "angles": np.arange(views) * 2 * np.pi / views, "pitch": 2.0}
    values |= {"source_to_axis": near, "source_to_detector": 2 * near}
    values |= {"size": (width,) * 3, "pixel": 1.0}
    geometry = am.Geometry(**values, rows=rows, channels=width)
    needed, _ = regions.seeing(geometry, range(width - 4 * FURTHEST, width))
    across = np.arange(width) - (width - 1) / 2
    chords = 2 * np.sqrt(np.maximum(radius**2 - (near * across / np.hypot(near, across)) ** 2, 0))
    random, density = np.random.default_rng(0), 1.5 / radius
    noise = random.standard_normal((2 * views, width), np.float32)  # each row takes other views
    with h5py.File(path, "w") as file:
        file.update(values | {"format_version": 2, "incident": float(PHOTONS), "offset": 0.0})
        counts = file.create_dataset("counts", (rows, views, width), "u2", chunks=(1, views, width))
        for row in needed:
            slant = np.hypot(1, (row - (rows - 1) / 2) / np.hypot(near, across))
            mean = np.float32(PHOTONS * np.exp(-density * chords * slant))
            counts[row] = mean + 0.5 + np.sqrt(mean) * noise[random.permutation(2 * views)[:views]]
    return density
