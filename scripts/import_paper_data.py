#!/usr/bin/env python3
"""Turn a clone of the authors' repository into the data folder that the other scripts read.

    git clone https://github.com/Xikai97/PWLS-MCST && git -C PWLS-MCST checkout 8f8587b
    python scripts/import_paper_data.py PWLS-MCST -o data

The data stay their owners': use them on their terms. Whatever the clone lacks is left out.
"""

import argparse
import contextlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from common import WATER, run_script, say

import astra_mars as am
from astra_mars.io.arrays.matlab import open_mat
from astra_mars.runtime.files import atomic
from astra_mars.simulation.simulate import SCANNERS, preset

INCIDENT, SIGMA = 1e4, 5.0
MAYO, XCAT = Path("MCST on Mayo"), Path("MCST on XCAT")
TRAINING = {"L067": (150, 210), "L096": (170, 251, 291, 330), "L143": (15,)}


def mayo_slice(patient: str, number: int) -> Path:
    return MAYO / "data_Mayo" / patient / f"{patient}_slice{number}_3mm.mat"


def mayo_case(patient: str, number: int) -> tuple[str, Path, Path, Path]:
    truth = mayo_slice(patient, number)
    return "mayo", truth, truth.with_suffix(""), MAYO / "Init_EP" / f"{truth.stem}_EP_init.mat"


CASES = {  # the scanner, the true image, the folder of scans by dose, and the PWLS-EP image
    "mayo_L067": mayo_case("L067", 120),
    "mayo_L109": mayo_case("L109", 90),
    "xcat_20": (
        "ge",
        XCAT / "data_XCAT/slice20/slice#20_420.mat",
        XCAT / "data_XCAT/slice20",
        XCAT / "Init_EP/slice20_EP_init.mat",
    ),
}


def read(path: Path) -> np.ndarray:
    """The one matrix of a MATLAB file."""
    with contextlib.ExitStack() as closing:
        arrays = open_mat(path, closing).values()
        matrices = [array for array in arrays if len(array.shape) == 2 and min(array.shape) > 1]
        if len(matrices) != 1:
            raise am.InputError(f"{path}: expected one matrix, got {len(matrices)}")
        return np.asarray(matrices[0].read())


def grid(scanner: str, side: int) -> tuple[float, np.ndarray]:
    """The width of a pixel, and the region that the paper scores."""
    if scanner == "mayo":  # the square inside the field of view
        _, channels, pitch, _, near, far = SCANNERS[scanner]
        radius = near * math.sin((channels - 1) / 2 * pitch / far)
        return radius * math.sqrt(2) / side, np.ones((side, side), bool)
    places = np.arange(side) - (side - 1) / 2
    return 500 / 512, np.hypot(places, places[:, None]) < side / 2 - 1


def import_case(clone: Path, name: str, folder: Path) -> None:
    scanner, truth, scans, start = CASES[name]
    dose = clone / scans / f"{INCIDENT:.0f}"
    paths = {"truth_hu": clone / truth, "fbp_hu": dose / "xfbp.mat", "ep_hu": clone / start}
    images = {key: read(path).astype(np.float32) - 1000 for key, path in paths.items()}
    pixel, roi = grid(scanner, len(images["truth_hu"]))
    # Their sinogram is (channels, views), and integrates shifted HU along mm.
    integrals = read(dose / "sino_fan.mat").T.astype(float) / (1000 / WATER)
    geometry, counts = preset(scanner, roi.shape, pixel), INCIDENT * np.exp(-integrals)
    scan = am.Scan(geometry, counts=counts, incident=INCIDENT, electronic_sigma=SIGMA)
    folder.mkdir(parents=True, exist_ok=True)
    reference: dict[str, Any] = {key: np.where(roi, hu, -1000) for key, hu in images.items()}
    with atomic(folder / f"{name}.reference.npz") as draft:
        np.savez_compressed(draft, roi=roi, **reference)
    scan.save(folder / f"{name}.scan.npz")


def import_training_slice(clone: Path, patient: str, number: int, folder: Path) -> None:
    hu = np.round(read(clone / mayo_slice(patient, number)).astype(float) - 1000)
    folder.mkdir(parents=True, exist_ok=True)
    with atomic(folder / f"{patient}_slice{number}.npy") as draft:
        np.save(draft, hu.astype(np.int16, order="C"))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("clone", type=Path, help=f"the folder that holds '{MAYO}'")
    parser.add_argument("-o", "--output", type=Path, required=True, help="the data folder to fill")
    args = parser.parse_args(argv)
    if not any((args.clone / part).is_dir() for part in (MAYO, XCAT)):
        raise am.InputError(f"{args.clone}: expected a clone that holds '{MAYO}' or '{XCAT}'")

    paper = args.output / "paper"
    jobs = {name: (import_case, name, paper) for name in CASES} | {
        f"training slice {patient} {number}": (
            import_training_slice,
            patient,
            number,
            paper / "training",
        )
        for patient, numbers in TRAINING.items()
        for number in numbers
    }
    written = 0
    for name, (job, *details) in jobs.items():
        try:
            job(args.clone, *details)
        except FileNotFoundError as error:
            say(f"{name}: left out, as there is no {error.filename}")
        else:
            say(f"{name}: written")
            written += 1
    if not written:
        raise am.InputError(f"{args.clone}: expected some of the paper's files, got none")


if __name__ == "__main__":
    run_script(main)
