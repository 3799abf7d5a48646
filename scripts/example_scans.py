"""Write the scans that the manual's worked pages start from, as instruments would write them.

Each is a simulated low-dose scan of a porous rock core with dense grains:

    lab       core/, a Nikon description file beside one 16-bit TIFF for each projection
    beamline  core.h5, in Data Exchange layout, with flat and dark fields
    astra     counts.npy, the photon counts of a cone beam in ASTRA's order of axes
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile
from scipy import ndimage

import astra_mars as am

SIDE = 128  # channels of the detector
PHOTONS = 400  # in a detector pixel, with no object
AXIS = 2.3  # channels from the detector's middle; no file states it


def core(size: Sequence[int], width: float) -> np.ndarray:
    """Attenuation per mm of a volume that is `width` mm wide."""
    random, side = np.random.default_rng(0), size[-1]
    pores, grains = (ndimage.gaussian_filter(random.normal(size=size), side / 50) for _ in range(2))
    rock = (pores < 0.7 * pores.std()) * (1 + (grains > 1.5 * grains.std()))
    inside = np.hypot(*np.mgrid[:side, :side] - (side - 1) / 2) < 0.42 * side
    return 2 / width * rock * inside


def truth(side: int, voxel: float) -> np.ndarray:
    """The volume that a perfect reconstruction would give."""
    rows = side // 4
    seen = core((3 * rows, 2 * side, 2 * side), side * voxel)[rows // 2 :][: 2 * rows]
    return seen.reshape(rows, 2, side, 2, side, 2).mean((1, 3, 5))


def photons(side: int, voxel: float, degrees: float, **scanner: Any) -> np.ndarray:
    """Counts as (views, rows, channels), from a grid twice as fine as the one reconstructed."""
    rows, views = side // 4, 3 * side // 2
    angles = np.radians(np.linspace(0, degrees, views, endpoint=False))
    grid = {"size": (2 * side, 2 * side), "pixel": voxel / 2}
    geometry = am.Geometry(angles=angles, channels=side, **grid, **scanner)
    if geometry.beam == "parallel":
        geometry = geometry.replace(spacing=voxel).with_poses(rows=rows)
    geometry = geometry.replace(slices=3 * rows, spacing=voxel / 2)  # taller than the beam
    volume = core(geometry.grid, side * voxel)
    scan = am.simulate(volume, geometry, incident=PHOTONS, electronic_sigma=0)
    return scan.readings.swapaxes(0, 1)


def cone(side: int, degrees: float, offset: float) -> np.ndarray:
    distances = {"source_to_axis": 50, "source_to_detector": 200}
    panel = {"rows": side // 4, "pitch": 0.2, "offset": offset}
    return photons(side, 0.05, degrees, beam="cone", **distances, **panel)


def lab(side: int) -> None:
    white = 50_000
    frames = cone(side, -360, AXIS) * (white / PHOTONS)
    views, rows, channels = frames.shape
    (folder := Path("core")).mkdir(exist_ok=True)
    for number, frame in enumerate(frames, 1):
        tifffile.imwrite(folder / f"core_{number:04}.tif", frame.clip(0, 65535).astype(np.uint16))
    keys = {"Name": "core", "SrcToObject": 50, "SrcToDetector": 200, "WhiteLevel": white}
    keys |= {"DetectorPixelsX": channels, "DetectorPixelsY": rows}
    keys |= {"DetectorPixelSizeX": 0.2, "DetectorPixelSizeY": 0.2}
    keys |= {"Projections": views, "InitialAngle": 0, "AngularStep": 360 / views}
    lines = ["[XTekCT]", *(f"{key}={value}" for key, value in keys.items())]
    (folder / "core.xtekct").write_text("\n".join(lines) + "\n")


def beamline(side: int) -> None:
    random, gain, dark = np.random.default_rng(1), 8, 100
    counts = photons(side, 0.002, 180, beam="parallel", pitch=0.002, offset=AXIS)
    views, *panel = counts.shape
    response = gain * random.normal(1, 0.05, panel)
    drift = np.where(random.random(side) < 0.06, random.normal(1, 0.06, side), 1)  # makes rings
    zingers = 2 * PHOTONS * (random.random(counts.shape) < 3e-4)
    signals = {
        "data": response * (drift * counts + zingers),
        "data_white": response * random.poisson(PHOTONS, (20, *panel)),
        "data_dark": np.zeros((10, *panel)),
    }
    with h5py.File("core.h5", "w") as file:
        for name, signal in signals.items():
            file[f"exchange/{name}"] = random.normal(signal + dark, 3).round().astype(np.uint16)
        file["exchange/theta"] = np.linspace(0, 180, views, endpoint=False)
        pixel = "measurement/instrument/detector/actual_pixel_size_x"
        file.create_dataset(pixel, data=2.0).attrs["units"] = "um"


def astra(side: int) -> None:
    np.save("counts.npy", cone(side, 360, 0).swapaxes(0, 1).astype(np.uint16))


def main(argv: Sequence[str] | None = None, side: int = SIDE) -> None:
    writers = {writer.__name__: writer for writer in (lab, beamline, astra)}
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("kind", choices=writers, help="it is written into the current folder")
    writers[parser.parse_args(argv).kind](side)


if __name__ == "__main__":
    main()
