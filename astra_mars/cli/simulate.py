"""Simulate a low-dose scan of an image."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..core.geometry import Geometry
from ..core.scan import Scan
from ..errors import InputError, MarsWarning
from ..io.images.load import Image, find_files, load_images
from ..io.outputs import check_output
from ..io.scans import open_scan
from ..simulation.simulate import SCANNERS, cone_round, simulate
from . import console
from .parser import add_unit_options, given

USAGE = "IMAGE -o SCAN"
EXAMPLES = """\
examples:
  astra-mars simulate slice.dcm -o scan.npz
  astra-mars simulate slice.npy -o scan.npz --pixel 0.7 --scanner ge --incident 5e4 --seed 1
  astra-mars simulate dicom_folder -o stack.npz
  astra-mars simulate phantom.tif -o scan.npz --like measured.npz
  astra-mars simulate volume.tif -o scan.npz --pixel 0.05 --cone 8"""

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
    either(
        "--cone",
        type=float,
        metavar="DEGREES",
        help="a cone beam that takes in the volume, and opens this far up and down",
    )
    add("--views", type=int, metavar="N", help="of --cone (default: twice the volume's width)")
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
    size = np.shape(images[0])
    if args.views is not None and args.cone is None:
        raise InputError("--views: expected only with --cone; other scanners have their own")
    if args.like:
        with open_scan(args.like) as like:
            grid = {} if pixel is None else {"pixel": pixel}
            grid |= {"slices": len(images), "spacing": 0 if grid else like.geometry.spacing}
            options["geometry"] = like.geometry.replace(size=size, **grid)
    else:
        if pixel is None:
            pixel = _WIDTH / max(size)
            console.log.info(
                "no pixel size is given, so it is taken as %.3g mm; see --pixel", pixel
            )
        options |= {"geometry": args.scanner or "mayo", "pixel": pixel}
        if args.cone is not None:
            options["geometry"] = cone_round((len(images), *size), pixel, args.cone, args.views)

    scan = _scan(images, args.seed, options).replace(**given(args, "water"))
    if np.mean(scan.readings < 1) > 0.1:
        message = "many rays are wholly absorbed; check --unit, --pixel and --incident"
        warnings.warn(message, MarsWarning, stacklevel=1)
    scan.save(args.output)
    console.log.info("wrote %s", args.output)


def _scan(images: list[Image], seed: int, options: dict[str, Any]) -> Scan:
    if isinstance(geometry := options["geometry"], Geometry) and geometry.is_cone:
        return simulate([image.attenuation for image in images], seed=seed, **options)
    scans = []
    with console.progress("slices", "slice") as show:
        for index, image in enumerate(images):
            scans.append(simulate(image.attenuation, seed=seed + index, **options))
            if len(images) > 1:
                show(index + 1, len(images))
    return scans[0].replace(counts=np.stack([scan.readings for scan in scans]))


def _check_alike(images: list[Image], pixel: float | None) -> None:
    grids = [(image.attenuation.shape, pixel or image.pixel) for image in images]
    for image, grid in zip(images, grids, strict=True):
        if grid != grids[0]:
            raise InputError(
                f"{image.path}: expected the size and pixel of the first slice, {grids[0]}, got "
                f"{grid}; simulate one series at a time"
            )
