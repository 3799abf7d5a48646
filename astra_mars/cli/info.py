"""Describe a scan, a model or an image; with no file, describe this installation."""

import argparse
import contextlib
import math
import platform
import warnings
import zipfile
from importlib import metadata
from pathlib import Path
from typing import Any

from .. import plots
from ..core.corrections import also_skipping
from ..errors import InputError
from ..io.images.describe import describe_images, holds_images
from ..io.images.load import load_images
from ..io.outputs import check_output
from ..io.scans import Stack
from ..io.scans.opening import OnlyDescribed
from ..model import PRETRAINED, load_model
from ..pipeline.execute import in_words, wall_seconds
from ..pipeline.inputs import height, sample
from ..pipeline.resources import Resources
from ..pipeline.watch import Watch
from ..runtime import cache, device
from ..streaming import plan_for
from ..version import __version__
from . import console
from .reconstruct import FIGURES
from .scan_options import add_scan_options, open_from_args

_LEAST_MEMORY = 2**29  # bytes, with the interpreter and its libraries
USAGE = "[FILE]"
EXAMPLES = """\
examples:
  astra-mars info
  astra-mars info scan.npz
  astra-mars info image.h5
  astra-mars info mars5 -o tiles.png
  astra-mars info mars5 -o layers.png --residuals slice.dcm"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help="a scan, an image, or a model's file or name")
    add("-o", "--output", type=Path, metavar="FILE.png", help="draw a model's transforms as tiles")
    add("--residuals", type=Path, metavar="IMAGE", help="draw the layers' residuals of this image")
    add_scan_options(parser)


def run(args: argparse.Namespace) -> None:
    if args.residuals and not args.output:
        raise InputError("--residuals: expected -o FILE.png to draw into, got none")
    if args.file and _is_model(args.file):
        _model(args)
    elif args.output:
        raise InputError(f"-o: expected a model to draw, got {args.file or 'none'}")
    elif not args.file:
        console.table(_machine())
    else:
        console.table(_file(Path(args.file), args))


def _machine() -> dict[str, Any]:
    rows: dict[str, Any] = {"astra-mars": __version__, "python": platform.python_version()}
    for package in ("astra-toolbox", "numpy", "numba", "distributed"):
        try:
            rows[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            rows[package] = "not installed"
    rows |= device.describe()
    return rows | {"cache": cache.folder() or "off", "models": ", ".join(PRETRAINED)}


def _is_model(name: str) -> bool:
    with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(name) as archive:
        return "transforms.npy" in archive.namelist()
    return name in PRETRAINED


def _model(args: argparse.Namespace) -> None:
    if args.output:
        check_output(args.output, FIGURES, inputs=filter(None, (args.file, args.residuals)))
    model = load_model(args.file)
    shape = {"layers": model.layers, "patch": " x ".join(map(str, model.box))}
    rows = {"model": args.file, **shape, "thresholds": model.thresholds.tolist()}
    rows |= {name: value for name, value in model.record.items() if name not in rows}
    console.table({name: _brief(value, model.layers) for name, value in rows.items()})
    if args.residuals:
        console.save_figure(plots.residuals(model, next(load_images(args.residuals))), args.output)
    elif args.output:
        console.save_figure(plots.transforms(model), args.output)


def _brief(value: Any, most: int) -> Any:
    if not isinstance(value, list):
        return "none" if value is None else value
    items = [f"{item:.4g}" if isinstance(item, float) else str(item) for item in value]
    return ", ".join(items) if len(items) <= most else f"from {items[0]} to {items[-1]}"


def _file(path: Path, args: argparse.Namespace) -> dict[str, Any]:
    if holds_images(path):
        return describe_images(path)
    try:
        with open_from_args(path, args) as stack:
            return stack.describe() | _needs(stack)
    except OnlyDescribed as scan:
        return scan.lines


def _needs(stack: Stack) -> dict[str, str]:
    """What the default reconstruction and FBP would take on this machine."""
    lines, slices = {}, range(height(stack))
    output = 4 * len(slices) * math.prod(stack.geometry.size)
    # Whatever is wrong with the scan is for `reconstruct` to say.
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        resources, scans = Resources(stack.geometry, {}), sample(stack)
        for name, options in (("reconstruction", {}), ("with --method fbp", {"method": "fbp"})):
            plan = plan_for(resources, also_skipping(options, stack.skip), stack, scans, Watch())
            blocks = plan.covering(slices)
            memory, disk = plan.peak_bytes(blocks), output + plan.stored_bytes(blocks)
            solver = f" by the {plan.settings['solver']} solver" if not options else ""
            lines[name] = (
                f"about {in_words(wall_seconds(plan, resources, blocks))}{solver}, "
                f"{_gib(max(memory, _LEAST_MEMORY))} of memory and {_gib(disk)} of disk"
            )
    return lines


def _gib(size: float) -> str:
    return f"{max(size / 2**30, 0.1):.{int(size < 10 * 2**30)}f} GiB"
