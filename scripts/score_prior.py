#!/usr/bin/env python3
"""What the transforms and the refiner each earn, beside FBP at its best smoothing and EP.

It takes each scan in paper/, simulated/ and volumes/ of the data folder, and a slice of flat discs.
The errors are RMS: in HU where the reference is, and else in per cent of its 99th percentile.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from common import (
    Case,
    markdown_table,
    measuring_parser,
    percent_error,
    run_script,
    say,
    write_report,
)

import astra_mars as am
from astra_mars.training.objects import binned

CUTOFFS = 0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 4.0  # of FBP's Hann window
METHODS = {"EP": {"method": "ep"}, "PWLS-MARS": {"refine": False}, "Refined": {}}
DISCS = (2, -1, 52, 0.02), (20, 16, 12, 0.01), (-20, -8, 10, -0.012), (4, -28, 6, 0.02)

Scored = tuple[str, am.Scan, Callable[[np.ndarray], float]]


def flat_discs(side: int = 256, finer: int = 4) -> Scored:
    """At 10,000 photons. `DISCS` are x, y and the radius in mm, and the attenuation added."""
    pixel, angles = 128 / side, np.linspace(0, np.pi, 360, endpoint=False)
    scanner = {"beam": "parallel", "angles": angles, "channels": side * 3 // 2, "pitch": pixel}
    fine = am.Geometry(**scanner, size=(side * finer,) * 2, pixel=pixel / finer)
    x, y = fine.pixel_centres()
    image = sum(mu * (np.hypot(x - a, y[:, None] - b) < radius) for a, b, radius, mu in DISCS)
    lines = am.Reconstructor(fine, operator="fourier").project(image)
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-lines))
    scan = am.Scan(fine.replace(size=(side, side), pixel=pixel), counts=counts, incident=1e4)
    return "flat discs", scan, partial(percent_error, truth=binned(image, finer, finer))


def cases(data: Path) -> Iterator[Scored]:
    yield flat_discs()
    for folder in ("paper", "simulated", "volumes"):
        for path in sorted((data / folder).glob("*.scan.npz")):
            case = Case.load(path.parent, path.name.removesuffix(".scan.npz"))
            truth = case.reference.get("truth")
            error = case.rmse if truth is None else partial(percent_error, truth=truth)
            yield case.name, case.scan, error


def main() -> None:
    parser = measuring_parser(__doc__)
    parser.add_argument("--threads", type=int, help="default: all cores")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    figures = {}
    for name, scan, error in cases(args.data):
        run = partial(am.Reconstructor(scan.geometry, threads=args.threads), scan)
        row = {"FBP": min(error(run(method="fbp", cutoff=each).image) for each in CUTOFFS)}
        row |= {method: error(run(**options).image) for method, options in METHODS.items()}
        figures[name] = row
        say(f"{name}: {row}")
        if args.quick:
            break
    rows = ([name, *(f"{value:.3g}" for value in row.values())] for name, row in figures.items())
    table = markdown_table(["Scan", "FBP", *METHODS], rows)
    write_report(args.output / "prior", figures, table)
    print(table)


if __name__ == "__main__":
    run_script(main)
