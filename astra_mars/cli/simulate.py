"""Simulate a low-dose scan of an image."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..core.geometry import Geometry
from ..core.orbits import orbit
from ..core.scan import Scan
from ..errors import InputError, MarsWarning
from ..io.images.load import Image, find_files, load_images
from ..io.outputs import check_output
from ..io.scans import open_scan
from ..io.scans.options import understood
from ..io.scans.orbits import MOVEMENTS, read_vectors
from ..simulation.simulate import SCANNERS, cone_round, posed_round, preset, simulate
from . import console
from .parser import add_unit_options, given

USAGE = "IMAGE -o SCAN"
EXAMPLES = """\
examples:
  astra-mars simulate slice.dcm -o scan.npz
  astra-mars simulate slice.npy -o scan.npz --pixel 0.7 --scanner ge --incident 5e4 --seed 1
  astra-mars simulate dicom_folder -o stack.npz
  astra-mars simulate phantom.tif -o scan.npz --like measured.npz
  astra-mars simulate volume.tif -o scan.npz --pixel 0.05 --cone 8
  astra-mars simulate volume.tif -o helix.npz --pixel 0.05 --helix 4
  astra-mars simulate plate.tif -o plate.npz --pixel 0.05 --lamino-angle 30deg"""

_WIDTH = 354.8  # mm, of the paper's Mayo images
_CONE = 8.0  # degrees up and down, where an orbit is given without a scanner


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
    either(
        "--scanner",
        choices=SCANNERS,
        help="a clinical fan beam from the MARS paper (default: mayo)",
    )
    either("--like", type=Path, metavar="SCAN", help="copy the geometry of this scan")
    either(
        "--cone",
        type=float,
        metavar="DEGREES",
        help="a cone beam with this half angle, which sees the whole volume",
    )
    either("--vectors", type=Path, metavar="FILE", help="any orbit: twelve numbers for each view")
    add("--beam", choices=("cone", "parallel"), help="the beam of --vectors (default: cone)")
    add(
        "--panel",
        type=int,
        nargs=2,
        metavar=("ROWS", "CHANNELS"),
        help="the detector of --vectors (default: as large as the volume's shadow)",
    )
    add("--helix", type=float, metavar="RISE", help="helical scan: the source's rise per turn")
    add("--lamino-angle", metavar="ANGLE", help="laminography: the tilt, in radians or as 30deg")
    add("--stage-offset", type=float, metavar="MM", help="how far the turntable is moved sideways")
    add(
        "--views",
        type=int,
        metavar="N",
        help="projections per turn of --cone (default: twice the width)",
    )
    add("--pixel", type=float, metavar="MM", help="the pixel's width (default: the file's)")
    add("--incident", type=float, metavar="N", help="photons per ray in air (default: 1e4)")
    add(
        "--electronic-sigma",
        type=float,
        metavar="S",
        help="electronic noise, in photons (default: 5)",
    )
    add("--seed", type=int, default=0, metavar="N", help="random seed of the noise (default: 0)")
    add_unit_options(parser)


def run(args: argparse.Namespace) -> None:
    inputs = find_files(filter(None, (args.image, args.like, args.vectors)))
    check_output(args.output, [".npz"], inputs=inputs)
    images = list(load_images(args.image, unit=args.unit, water=args.water))
    _check_alike(images, args.pixel)
    options = given(args, "incident", "electronic_sigma")
    geometry = _geometry(args, (len(images), *np.shape(images[0])), args.pixel, images[0].pixel)
    scan = _scan(images, geometry, args.seed, options).replace(**given(args, "water"))
    if np.mean(scan.readings < 1) > 0.1:
        message = "many rays are wholly absorbed; check --unit, --pixel and --incident"
        warnings.warn(message, MarsWarning, stacklevel=1)
    scan.save(args.output)
    console.log.info("wrote %s", args.output)


def _geometry(
    args: argparse.Namespace, grid: tuple[int, ...], pixel: float | None, own: float | None
) -> Geometry:
    """`pixel` is the flag's, and `own` the image's."""
    pixel, asked = own if pixel is None else pixel, understood(given(args, *MOVEMENTS))
    rise, tilt, stage = (checks.number(name, asked.get(name, 0)) for name in MOVEMENTS)
    movement: dict[str, Any] = {"rise": rise, "tilt": tilt, "stage": stage}
    cone = args.cone is not None or (asked and not (args.like or args.scanner or args.vectors))
    if args.views is not None and not cone:
        raise InputError("--views: expected only with --cone; other scanners have their own")
    if (args.beam or args.panel) and not args.vectors:
        raise InputError("--beam and --panel: expected only with --vectors")
    if args.like:
        with open_scan(args.like) as like:
            steps = {} if pixel is None else {"pixel": pixel, "spacing": 0}
            geometry = like.geometry.replace(size=grid[1:], slices=grid[0], **steps)
        return orbit(geometry, grid[0], **movement)
    if pixel is None:
        pixel = _WIDTH / max(grid[1:])
        console.log.info("no pixel size is given, so it is taken as %.3g mm; see --pixel", pixel)
    pixel = checks.number("pixel", pixel, positive=True)
    if cone:
        degrees = _CONE if args.cone is None else args.cone
        return cone_round(grid, pixel, degrees, args.views, **movement)
    if args.vectors:
        vectors, parallel = read_vectors(args.vectors), args.beam == "parallel"
        return orbit(posed_round(grid, pixel, vectors, parallel, args.panel), **movement)
    return orbit(preset(args.scanner or "mayo", grid[1:], pixel), **movement)


def _scan(images: list[Image], geometry: Geometry, seed: int, options: dict[str, Any]) -> Scan:
    """One scan of the whole volume, or a stack with one of each slice."""
    parts, scans = np.reshape([image.attenuation for image in images], (-1, *geometry.grid)), []
    with console.progress("slices", "slice") as show:
        for index, part in enumerate(parts):
            scans.append(simulate(part, geometry, seed=seed + index, **options))
            if len(parts) > 1:
                show(index + 1, len(parts))
    counts = np.reshape([scan.readings for scan in scans], (-1, *geometry.shape))
    return scans[0].replace(counts=counts)


def _check_alike(images: list[Image], pixel: float | None) -> None:
    grids = [(image.attenuation.shape, pixel or image.pixel) for image in images]
    for image, grid in zip(images, grids, strict=True):
        if grid != grids[0]:
            raise InputError(
                f"{image.path}: expected the size and pixel of the first slice, {grids[0]}, got "
                f"{grid}; simulate one series at a time"
            )
