"""Learn a prior, or train a refiner, from your own images of good quality."""

import argparse
import functools
import inspect
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..core.scan import WATER
from ..errors import InputError
from ..io.images.load import find_files, load_images
from ..io.outputs import check_output
from ..training.learn import TUNING_STEPS, learn, learn_refiner
from . import console
from .parser import add_threads, add_unit_options, given

USAGE = "IMAGES... -o MODEL"
EXAMPLES = """\
examples:
  astra-mars learn dicom_folder -o mine.npz
  astra-mars learn a.tif b.tif -o mine.npz --layers 2 --thresholds 80 60 --unit hu
  astra-mars learn stack.tif -o mine.npz --patch 4x4x4 --layers 1 --tune
  astra-mars reconstruct scan.npz -o image.npy --model mine.npz
  astra-mars learn stack.tif -o network.npz --refiner --dimensions 3
  astra-mars reconstruct scan.npz -o image.npy --refiner network.npz"""

_DEFAULT = {
    name: parameter.default
    for function in (learn, learn_refiner)
    for name, parameter in inspect.signature(function).parameters.items()
}
_OF_A_MODEL = "layers", "thresholds", "sparsity", "patches", "iterations", "tune"
_OF_A_REFINER = "dimensions", "scans", "steps"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "images",
        type=Path,
        nargs="+",
        metavar="IMAGES",
        help="DICOM, TIFF, PNG, .npy or .mat files, or folders of them",
    )
    add("-o", "--output", type=Path, required=True, metavar="MODEL", help="an .npz file")
    add(
        "--layers",
        type=int,
        metavar="L",
        help="the model's depth (default: 5, or one for each threshold)",
    )
    add(
        "--patch",
        type=_box,
        metavar="P",
        help=f"side of a patch, or a box such as 4x4x4 for volumes (default: {_DEFAULT['patch']})",
    )
    either = parser.add_mutually_exclusive_group().add_argument
    either("--thresholds", type=float, nargs="+", metavar="T", help="in HU, one for each layer")
    either(
        "--sparsity",
        type=float,
        metavar="F",
        help="or else the fraction of codes that stay non-zero",
    )
    add(
        "--patches",
        type=_patches,
        default=_DEFAULT["patches"],
        metavar="N|all",
        help="how many patches to sample (default: %(default)s)",
    )
    add(
        "--iterations",
        type=int,
        default=_DEFAULT["iterations"],
        metavar="N",
        help="iterations of learning (default: %(default)s)",
    )
    add(
        "--tune",
        type=int,
        nargs="?",
        const=TUNING_STEPS,
        default=0,
        metavar="STEPS",
        help="then tune the model for reconstruction (%(const)s steps, unless given)",
    )
    add("--refiner", action="store_true", help="train the finishing network instead; needs PyTorch")
    add("--dimensions", type=int, metavar="2|3", help="of a refiner: 3 for volumes (default: 2)")
    for name, what in (
        ("scans", "to simulate for a refiner"),
        ("steps", "of a refiner's training"),
    ):
        add(f"--{name}", type=int, metavar="N", help=f"{name} {what} (default: {_DEFAULT[name]})")
    add("--seed", type=int, metavar="N", help="random seed (default: 0)")
    add("--note", metavar="TEXT", help="text to store in the model, such as the images' source")
    add_unit_options(parser)
    add_threads(parser)


def run(args: argparse.Namespace) -> None:
    check_output(args.output, [".npz"], inputs=find_files(args.images))
    for name in _OF_A_MODEL if args.refiner else _OF_A_REFINER:
        if getattr(args, name) not in (None, 0, _DEFAULT[name]):
            when = "without" if args.refiner else "with"
            raise InputError(f"--{name} applies only {when} --refiner; leave it out")
    images = load_images(args.images, unit=args.unit, water=args.water)
    first = next(images)
    arrays = (image.attenuation for image in itertools.chain([first], images))
    # Attenuation alone does not say where water is, so the learner then estimates the scale.
    water = args.water or (None if first.unit == "attenuation" else WATER)
    make, total = (_refiner if args.refiner else _model)(args)
    with console.progress("learning") as show:
        common = given(args, "seed", "note") | {"callback": lambda done, _: show(done, total)}
        learned = make(arrays, water=water, **common)
    learned.save(args.output)
    console.log.info("wrote %s", args.output)


def _model(args: argparse.Namespace) -> tuple[Callable[..., Any], int]:
    """The function that learns it, and how far its callback counts."""
    options = given(args, *_OF_A_MODEL, "patch", "threads") | {"patches": args.patches}
    if args.thresholds:
        options.setdefault("layers", len(args.thresholds))
    return functools.partial(learn, **options), args.iterations + args.tune


def _refiner(args: argparse.Namespace) -> tuple[Callable[..., Any], int]:
    options = given(args, *_OF_A_REFINER, "threads")
    options.setdefault("dimensions", max(2, len(args.patch or ())))
    total = sum(options.get(name, _DEFAULT[name]) for name in ("scans", "steps"))
    return functools.partial(learn_refiner, **options), total


def _box(text: str) -> tuple[int, ...]:
    try:
        return tuple(int(side) for side in text.lower().split("x"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected 8 or 4x4x4, say, got {text!r}") from None


def _patches(text: str) -> int | None:
    try:
        return None if text == "all" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a whole number or all, got {text!r}") from None
