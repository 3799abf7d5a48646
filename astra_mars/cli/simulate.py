"""Simulate a low-dose scan of an image."""

import argparse
import warnings
from pathlib import Path

import numpy as np

from ..errors import InputError, MarsWarning
from ..io.images.load import Image, find_files, load_images
from ..io.outputs import check_output
from ..io.scans import open_scan
from ..pipeline.simulate import SCANNERS, simulate
from . import console
from .parser import add_unit_options, given

USAGE = "IMAGE -o SCAN"
EXAMPLES = """\
examples:
  astra-mars simulate slice.dcm -o scan.npz
  astra-mars simulate slice.npy -o scan.npz --pixel 0.7 --scanner ge --incident 5e4 --seed 1
  astra-mars simulate dicom_folder -o stack.npz
  astra-mars simulate phantom.tif -o scan.npz --like measured.npz"""

_WIDTH = 354.8  # mm, of the paper's Mayo images


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "image",
        type=Path,
        metavar="IMAGE",
        help="a DICOM, TIFF, PNG, .npy or .mat file, or a folder; several slices give a stack",
    )
    add("-o", "--output", type=Path, required=True, metavar="SCAN", help="an .npz file")
    either = parser.add_mutually_exclusive_group().add_argument
    either("--scanner", choices=SCANNERS, help="one of the paper's (default: mayo)")
    either("--like", type=Path, metavar="SCAN", help="take the scanner from this scan")
    add("--pixel", type=float, metavar="MM", help="the pixel's width (default: the file's)")
    add("--incident", type=float, metavar="N", help="photons a ray in air (default: 1e4)")
    add("--electronic-sigma", type=float, metavar="S", help="in photons (default: 5)")
    add("--seed", type=int, default=0, metavar="N", help="of the noise (default: 0)")
    add_unit_options(parser)


def run(args: argparse.Namespace) -> None:
    inputs = find_files(filter(None, (args.image, args.like)))
    check_output(args.output, [".npz"], inputs=inputs)
    images = list(load_images(args.image, unit=args.unit, water=args.water))
    _check_alike(images, args.pixel)
    pixel = images[0].pixel if args.pixel is None else args.pixel
    options = given(args, "incident", "electronic_sigma")
    if args.like:
        with open_scan(args.like) as like:
            grid = {} if pixel is None else {"pixel": pixel}
            options["geometry"] = like.geometry.replace(size=np.shape(images[0]), **grid)
    else:
        if pixel is None:
            pixel = _WIDTH / max(np.shape(images[0]))
            console.log.info(
                "no pixel size is given, so it is taken as %.3g mm; see --pixel", pixel
            )
        options |= {"geometry": args.scanner or "mayo", "pixel": pixel}

    scans = []
    with console.progress("slices", "slice") as show:
        for index, image in enumerate(images):
            scans.append(simulate(image.attenuation, seed=args.seed + index, **options))
            if len(images) > 1:
                show(index + 1, len(images))
    scan = scans[0].replace(counts=np.stack([s.readings for s in scans]), **given(args, "water"))
    if np.mean(scan.readings < 1) > 0.1:
        message = "many rays are wholly absorbed; check --unit, --pixel and --incident"
        warnings.warn(message, MarsWarning, stacklevel=1)
    scan.save(args.output)
    console.log.info("wrote %s", args.output)


def _check_alike(images: list[Image], pixel: float | None) -> None:
    grids = [(image.attenuation.shape, pixel or image.pixel) for image in images]
    for image, grid in zip(images, grids, strict=True):
        if grid != grids[0]:
            raise InputError(
                f"{image.path}: expected the size and pixel of the first slice, {grids[0]}, got "
                f"{grid}; simulate one series at a time"
            )
