"""Learn a model from images of good quality."""

import argparse
import inspect
import itertools
from pathlib import Path

from ..core.scan import WATER
from ..io.images.load import find_files, load_images
from ..io.outputs import check_output
from ..training.learn import TUNING_STEPS, learn
from . import console
from .parser import add_threads, add_unit_options, given

USAGE = "IMAGES... -o MODEL"
EXAMPLES = """\
examples:
  astra-mars learn dicom_folder -o mine.npz
  astra-mars learn a.tif b.tif -o mine.npz --layers 2 --thresholds 80 60 --unit hu
  astra-mars learn stack.tif -o mine.npz --patch 4x4x4 --layers 1 --tune
  astra-mars reconstruct scan.npz -o image.npy --model mine.npz"""

_DEFAULT = {name: p.default for name, p in inspect.signature(learn).parameters.items()}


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
    add("--layers", type=int, metavar="L", help="(default: 5, or one for each threshold)")
    add(
        "--patch",
        type=_box,
        metavar="P",
        help=f"side of a patch, or a box such as 4x4x4 for volumes (default: {_DEFAULT['patch']})",
    )
    either = parser.add_mutually_exclusive_group().add_argument
    either("--thresholds", type=float, nargs="+", metavar="T", help="in HU, one a layer")
    either("--sparsity", type=float, metavar="F", help="share of the codes to leave non-zero")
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
        help="(default: %(default)s)",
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
    add("--seed", type=int, metavar="N", help="of the sample (default: 0)")
    add("--note", metavar="TEXT", help="kept in the model file: the images' source, say")
    add_unit_options(parser)
    add_threads(parser)


def run(args: argparse.Namespace) -> None:
    check_output(args.output, [".npz"], inputs=find_files(args.images))
    options = given(args, "layers", "patch", "thresholds", "sparsity", "seed", "note", "threads")
    if args.thresholds:
        options.setdefault("layers", len(args.thresholds))
    images = load_images(args.images, unit=args.unit, water=args.water)
    first = next(images)
    # Attenuation alone does not say where water is, so the learner then estimates the scale.
    water = args.water or (None if first.unit == "attenuation" else WATER)
    with console.progress("learning") as show:
        model = learn(
            (image.attenuation for image in itertools.chain([first], images)),
            patches=args.patches,
            iterations=args.iterations,
            tune=args.tune,
            water=water,
            callback=lambda iteration, _: show(iteration, args.iterations + args.tune),
            **options,
        )
    model.save(args.output)
    console.log.info("wrote %s", args.output)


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
