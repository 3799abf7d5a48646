"""Simulate a low-dose scan of a real head, reconstruct it, and draw the results."""

import argparse
import time
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from .. import plots
from ..core.geometry import Geometry
from ..core.result import to_hu
from ..core.scan import WATER
from ..errors import InputError
from ..io.images.load import load_images
from ..io.outputs import check_output
from ..reconstructor import Reconstructor
from ..simulation.simulate import simulate
from . import console
from .parser import add_machine_options, given

USAGE = "[-o FOLDER]"
EXAMPLES = """\
examples:
  astra-mars demo
  astra-mars demo -o tour
  astra-mars reconstruct tour/demo.scan.npz -o tour/smoother.png --strength 1"""

SLICE = "data/test_files/J2K_pixelrep_mismatch.dcm"  # installed with pydicom
SCANNER: dict[str, Any] = {
    "beam": "fan-flat",
    "angles": np.linspace(0, 2 * np.pi, 576, endpoint=False),
    "channels": 512,
    "pitch": 0.82,
    "source_to_axis": 595,
    "source_to_detector": 1085.6,
    "size": 512,
    "pixel": 0.431,
}
INCIDENT = 2e4
WINDOW = (40.0, 300.0)
ZOOM = np.s_[135:295, 250:410]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("astra-mars-demo"),
        metavar="FOLDER",
        help="where to write the picture and the scan (default: %(default)s)",
    )
    add_machine_options(parser)


def run(args: argparse.Namespace) -> None:
    try:
        args.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{args.output}: cannot be made a folder: {error.strerror}") from None
    picture, scan_file = (check_output(args.output / n) for n in ("demo.png", "demo.scan.npz"))

    with resources.as_file(resources.files("pydicom") / SLICE) as path:
        truth = next(load_images(path))
    console.log.info("simulating a scan with %g photons per ray", INCIDENT)
    scan = simulate(truth.attenuation, Geometry(**SCANNER), incident=INCIDENT)
    scan.save(scan_file)

    server = Reconstructor(scan.geometry, **given(args, "device", "threads", "cache"))
    images, rows = {}, {}
    for name in ("FBP", "EP", "MARS"):
        start = time.perf_counter()
        with console.iterations(name) as callback:
            result = server(scan, method=name.lower(), callback=callback)
        rmse = np.sqrt(np.mean((result.hu - to_hu(truth.attenuation, WATER)) ** 2))
        rows[name] = f"RMSE {rmse:5.1f} HU in {time.perf_counter() - start:4.1f} s"
        images[f"{name}: RMSE {rmse:.1f} HU"] = result.image
    console.table(rows)
    figure = plots.compare(images | {"Truth": truth.attenuation}, window=WINDOW, zoom=ZOOM)
    console.save_figure(figure, picture)
