"""Reconstruct a slice or a volume from a scan."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks, plots
from ..core.corrections import also_skipping
from ..core.options import DECLARED, SET_UP, checked
from ..core.result import with_earlier
from ..errors import InputError
from ..intensities import guess_unit
from ..io.arrays import read_array
from ..io.images.grey_levels import DTYPES
from ..io.images.load import find_files, load_images
from ..io.images.save import check_image_output, check_style, save_slices
from ..io.images.settings import read_settings, write_settings
from ..io.outputs import check_output
from ..io.scans import Stack, vectors_out
from ..model import own_files
from ..pipeline.inputs import height
from ..pipeline.resources import Resources
from ..pipeline.watch import Watch
from ..reconstructor import reconstruct_part
from ..report import beside
from ..volume.run import write_volume
from ..volume.source import choose, fitting_here
from . import console
from .parser import OF_THE_MACHINE, add_machine_options, add_options, given
from .scan_options import add_scan_options, open_from_args

USAGE = "SCAN -o OUT"
EXAMPLES = """\
examples:
  astra-mars reconstruct scan.npz -o image.npy
  astra-mars reconstruct scan.npz -o image.dcm --strength 1 --report report.png
  astra-mars reconstruct scan.npz -o image.h5 --paper --model mars3
  astra-mars reconstruct scan.npz -o image.npy --validate
  astra-mars reconstruct scan.npz -o again.npy --settings image.h5
  astra-mars reconstruct tomo.h5 -o volume.tif --slices 100:200
  astra-mars reconstruct tomo.h5 -o volume.h5 --scheduler tcp://head:8786

A volume that was interrupted resumes when the same command is run again."""

FIGURES = (".png", ".pdf", ".svg")
_OPTIONS = [name for name, option in DECLARED.items() if option.flag is not None]
_DEPENDENTS = {  # recorded settings that were chosen to suit another one
    "method": ("model", "beta", "gamma", "filter", "cutoff", "iterations", "refine", "refiner"),
    "model": ("method", "beta", "gamma", "dimensions", "refine", "refiner"),
    "dimensions": ("model", "beta", "gamma", "refiner"),
    "paper": ("beta", "gamma", "scale", "operator", "refine", "refiner"),
    "solver": ("iterations", "operator"),
    "filter": ("cutoff",),
    "refiner": ("refine",),
    "kernel": ("operator",),
    "device": ("operator",),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scan", type=Path, metavar="SCAN", help="a scan file or folder")

    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help=".npy, .tif, .h5 or .zarr (attenuation), .dcm (HU) or .png; FOLDER/%%04d.tif writes "
        "a TIFF for each slice, and FOLDER/ a DICOM series",
    )
    add(
        "--dtype",
        choices=DTYPES,
        help="a TIFF's type: attenuation, or grey levels (default: float32)",
    )
    add(
        "--range",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the attenuation at the lowest and the highest grey level (default: the volume's "
        "range)",
    )
    add(
        "--report",
        type=Path,
        metavar="FILE.png",
        help="draw the result beside FBP, with the convergence and the data residual",
    )
    add(
        "--save-vectors",
        type=Path,
        metavar="FILE.txt",
        help="write the geometry as ASTRA's vectors, a row for each view, for --vectors",
    )
    add("--save-settings", type=Path, metavar="FILE.json", help="record every chosen setting")
    add(
        "--window",
        type=float,
        nargs=2,
        metavar=("LEVEL", "WIDTH"),
        help="display window of pictures and DICOM, in HU (default: automatic)",
    )

    method = parser.add_argument_group("the method (all automatic by default)")
    add_options(method, *(name for name in _OPTIONS if name not in SET_UP))
    add = method.add_argument
    add(
        "--align",
        action="store_true",
        default=None,
        help="first fit the geometry to the projections: the centre of rotation, the detector's "
        "pose, the cone angle, and each view's shifts",
    )
    add("--init", type=Path, metavar="IMAGE", help="the starting image")
    add(
        "--settings",
        type=Path,
        metavar="FILE",
        help="repeat the settings in a .json, .h5, .tif, .zarr or .dcm output; flags override",
    )

    add = parser.add_argument_group("volumes").add_argument
    add(
        "--slices",
        type=_slices,
        metavar="A:B[:STEP]",
        help="from slice A to just before B, counted from 0; or one number (default: all)",
    )
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")

    add_options(add_machine_options(parser), *(n for n in SET_UP if n not in OF_THE_MACHINE))
    add_scan_options(parser)


def run(args: argparse.Namespace) -> None:
    style = check_style(args.output, args.window, None, args.dtype, args.range)
    options = _options(args)
    args.skip = args.skip or options.get("skip")  # recorded settings hold for the file too
    vet = fitting_here(options, args.slices, args.scheduler)
    with open_from_args(args.scan, args, vet) as stack:
        options = also_skipping({n: v for n, v in options.items() if n != "skip"}, stack.skip)
        chosen = choose(args.slices, count := height(stack))
        stacked = count > 1 and not isinstance(args.slices, int)
        _check_outputs(args, stack, options, (len(chosen),) * stacked + stack.geometry.size)
        init = _starting_images(args.init, len(chosen), options) if args.init else None
        if stack.stated.get("align"):
            console.log.info("fitting the geometry to the projections")
            stack.align(options.get("threads"))
        if args.save_vectors:
            vectors_out.save_vectors(stack.vectors(), args.save_vectors)
        if stacked or args.scheduler is not None:
            with console.progress("slices", "slice") as show:
                result, cuts = write_volume(
                    stack,
                    args.output,
                    options,
                    slices=args.slices if count > 1 else 0,
                    client=args.scheduler,
                    init=init,
                    callback=show,
                    style=style,
                    cuts=bool(args.report),
                    watch=Watch(progress=lambda step: show(note=f"iteration {step.iteration}")),
                )
        else:
            with console.progress("iterations") as show:
                total = options.get("iterations")
                watch = Watch(progress=lambda step: show(step.iteration, total))
                tools = Resources(stack.geometry, options)
                result, cuts = reconstruct_part(tools, options, stack, chosen, init, watch), ()
            save_slices(result, args.output, style, stack.start + chosen.start)
        console.log.info("wrote %s", args.output)
        if args.save_settings:
            write_settings(result.settings, args.save_settings)
        if args.report:
            machine = checked(given(args, *OF_THE_MACHINE))
            scan, fbp, projection = beside(stack, chosen[len(chosen) // 2], result.image, machine)
            across: Any = {"cuts": cuts if len(chosen) > 1 else (), "step": chosen.step}
            across |= {"window": style["window"], "hu": bool(args.water) or None}
            result = with_earlier(result, stack.corrections())
            figure = plots.report(
                scan, result, fbp, projection, alignment=stack.alignment, **across
            )
            console.save_figure(figure, args.report)


def _options(args: argparse.Namespace) -> dict[str, Any]:
    """The flags, over those recorded settings that still apply beside them."""
    recorded, flags = read_settings(args.settings) if args.settings else {}, given(args, *_OPTIONS)
    stale = {*OF_THE_MACHINE, "solver_device", "validate"}
    for name, dependents in _DEPENDENTS.items():
        if name in flags and flags[name] != recorded.get(name):
            stale.update(dependents)
    return checked({name: value for name, value in recorded.items() if name not in stale} | flags)


def _slices(text: str) -> int | slice:
    try:
        if ":" not in text:
            return int(text)
        return slice(*(int(part) if part.strip() else None for part in text.split(":")))
    except (TypeError, ValueError):
        message = f"expected a number, A:B or A:B:STEP, got {text!r}"
        raise argparse.ArgumentTypeError(message) from None


def _check_outputs(
    args: argparse.Namespace, stack: Stack, options: dict[str, Any], shape: tuple[int, ...]
) -> None:
    inputs = [*stack.files, *find_files(filter(None, (args.init, args.settings)))]
    inputs += [Path(name) for name in own_files(options)]
    # A volume checks the free space itself, as part of it may be on disk already.
    check_image_output(args.output, shape, inputs, space=len(shape) == 2)
    if args.report:
        check_output(args.report, FIGURES, inputs=inputs)
        if args.report.resolve() == args.output.resolve():
            raise InputError(f"{args.report}: the report and the image need different names")
    if args.save_vectors:
        check_output(args.save_vectors, vectors_out.SUFFIXES, inputs=inputs)
        if args.save_vectors.resolve() == args.output.resolve():
            raise InputError(f"{args.output}: the vectors and the image need different names")
    if args.save_settings:
        check_output(args.save_settings, [".json"], inputs=inputs)


def _starting_images(path: Path, count: int, options: dict[str, Any]) -> list[np.ndarray]:
    unit = None
    if (
        path.suffix.lower() == ".npy"
        and guess_unit(checks.array("--init", read_array(path))) == "grey"
    ):
        unit = "attenuation"  # which may be of any size, as lengths may be in any unit
    images = list(load_images(path, unit=unit, water=options.get("water")))
    if len(images) != count:
        raise InputError(f"--init: expected {count} slices in {path}, got {len(images)}")
    if images[0].unit == "grey":
        raise InputError(f"--init: expected attenuation or HU in {path}, got grey levels")
    return [image.attenuation for image in images]
