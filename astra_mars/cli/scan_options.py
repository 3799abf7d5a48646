"""The flags that say how to read a scan."""

import argparse
from typing import Any

from ..core.corrections import CORRECTIONS
from ..core.geometry import BEAMS, POSED
from ..core.geometry import UNITS as LENGTH_UNITS
from ..io.scans import Stack
from ..io.scans.angles import UNITS
from ..io.scans.correcting import READINGS
from ..io.scans.opening import Vet, open_vetted
from ..runtime.files import PathLike

_LENGTH = {"type": float, "metavar": "MM"}
_LEVEL = {"metavar": "N|FILE"}

# For each group of the help, each option's help and its other arguments to argparse.
_FLAGS: dict[str, dict[str, tuple[str, dict[str, Any]]]] = {
    "scan geometry (overrules the file; a view is a projection, a channel a detector column)": {
        "geometry": (
            "a TOML file of any scan options, such as: source_to_axis = 595",
            {"metavar": "FILE.toml"},
        ),
        "angles": (
            "a text, CSV or .npy file; or degrees, spread evenly over the views: 0:180 (180 left "
            "out), 0:360:inclusive, or START:STEP:STOP as in 0:0.5:360",
            {"metavar": "FILE|RANGE"},
        ),
        "angle_unit": (
            "the unit of the angles (default: from the file, or from their span)",
            {"choices": UNITS},
        ),
        "beam": ("default: parallel", {"choices": BEAMS + POSED}),
        "pitch": ("width of a detector pixel (default: 1)", _LENGTH),
        "source_to_axis": ("for a fan or cone beam", _LENGTH),
        "source_to_detector": ("for a fan or cone beam", _LENGTH),
        "axis": (
            "the centre of rotation, as a channel counted from 0 (default: auto)",
            {"metavar": "CHANNEL|auto"},
        ),
        "offset": (
            "in place of --axis: the middle channel minus the centre of rotation; 0 is a centred "
            "detector",
            {"type": float, "metavar": "CHANNELS"},
        ),
        "row_pitch": ("height of a detector row (default: the pitch)", _LENGTH),
        "row_offset": (
            "for a cone beam: the middle row minus the row in the source's plane (default: 0)",
            {"type": float, "metavar": "ROWS"},
        ),
        "roll": (
            "in-plane rotation of a cone beam's detector, from rising channels toward rising "
            "rows, in radians or as 0.3deg",
            {"metavar": "ANGLE"},
        ),
        "helix": (
            "a helical scan: how far the source rises in each turn, toward rising rows",
            {"type": float, "metavar": "RISE"},
        ),
        "lamino_angle": (
            "laminography: the tilt of the axis, in radians or as 30deg; 0 is ordinary tomography",
            {"metavar": "ANGLE"},
        ),
        "stage_offset": (
            "an offset scan: how far the turntable was moved, toward rising channels",
            _LENGTH,
        ),
        "vectors": (
            "any orbit: twelve numbers for each view, as in ASTRA's cone_vec or parallel3d_vec",
            {"metavar": "FILE"},
        ),
        "size": (
            "pixels in the image, as 512, ROWSxCOLUMNS or for a cone beam SLICESxROWSxCOLUMNS "
            "(default: the field of view)",
            {"metavar": "N"},
        ),
        "pixel": ("width of an image pixel (default: a detector pixel, at the axis)", _LENGTH),
        "spacing": (
            "distance between slices (default: a parallel beam's row, or a pixel)",
            _LENGTH,
        ),
        "length_unit": ("the unit of all these lengths (default: mm)", {"choices": LENGTH_UNITS}),
    },
    "projection data": {
        "bin": (
            "add up N x N detector pixels, for a quick preview on a grid N times as coarse; the "
            "other options still describe the scan as it was recorded",
            {"type": int, "metavar": "N"},
        ),
        "crop": (
            "the detector rows and channels to keep, as 100:900,20:-20; the other options still "
            "describe the whole detector",
            {"metavar": "A:B,C:D"},
        ),
        "readings": (
            "what the values are (default: from the file, or judged from the values)",
            {"choices": READINGS},
        ),
        "layout": (
            "sinograms (slices,views,channels), projections (views,slices,channels), transposed, "
            "or any order of those axes; a TIFF or .npy stack needs it if --angles is START:STOP",
            {"metavar": "ORDER"},
        ),
        "key": ("which array, struct, entry or series to read, of several", {"metavar": "NAME"}),
        "flat": (
            "the flat field (no object): a number, a row, frames, or a folder of them",
            _LEVEL,
        ),
        "dark": ("the dark field (no beam), in the same forms", _LEVEL),
        "incident": ("in place of --flat: the flat minus the dark (default: from the air)", _LEVEL),
        "electronic_sigma": (
            "standard deviation of the electronic noise (default: from the darks)",
            {"type": float, "metavar": "COUNTS"},
        ),
        "weights": ("a weight for each value; 0 leaves it out", {"metavar": "FILE"}),
    },
    "corrections": {
        "delta_beta": (
            "phase contrast: retrieve the phase by Paganin's filter, with this delta over beta",
            {"type": float, "metavar": "RATIO"},
        ),
        "energy": (
            "the beam's energy, for --delta-beta (default: from the file)",
            {"type": float, "metavar": "KEV"},
        ),
        "propagation": (
            "the distance from the object to the detector, for --delta-beta (default: from the "
            "file, or from a cone's distances)",
            _LENGTH,
        ),
        "scatter": (
            "subtract scatter that is this fraction of the open beam behind the object, such as "
            "0.05; auto finds it (default: off)",
            {"metavar": "auto|SHARE"},
        ),
        "beam_hardening": (
            "correct cupping by replacing each line integral y with y + C y^2; auto finds C "
            "(default: off)",
            {"metavar": "auto|C"},
        ),
        "rings": (
            "also remove rings by filtering the sinograms, as FBP needs; --no-rings turns all "
            "ring removal off",
            {"action": argparse.BooleanOptionalAction},
        ),
        "skip": (
            "corrections to leave out, separated by commas (hits are zingers): all, "
            f"{', '.join(CORRECTIONS)}",
            {"metavar": "NAMES"},
        ),
    },
}


def add_scan_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that complete or overrule what a scan file says."""
    for title, flags in _FLAGS.items():
        group = parser.add_argument_group(title)
        for name, (text, more) in flags.items():
            group.add_argument("--" + name.replace("_", "-"), help=text, **more)


def open_from_args(path: PathLike, args: argparse.Namespace, vet: Vet | None = None) -> Stack:
    """Open a scan as the flags say."""
    options = {name: getattr(args, name) for flags in _FLAGS.values() for name in flags}
    return open_vetted(path, options | {"align": getattr(args, "align", None)}, vet)
