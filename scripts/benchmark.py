#!/usr/bin/env python3
"""Measure time, memory and error, ours and others', on an idle Linux or macOS machine.

    python scripts/benchmark.py --data data -o results

Each part writes PART.md and PART.json as soon as it is done:

    commands  the whole command on each scan in paper/ and simulated/
    peers     ASTRA's SIRT and CGLS, svmbir if it is installed, and our methods
    kernels   the two hot kernels against the machine's limits, and a profile by stage
    scaling   the cost by depth and by cores
    wide      scans of 1024 to 4096 pixels, beside svmbir
    stacks    the stacks in volumes/, in 3D and 2D, beside svmbir
    cone      cone_bone, growth with the size, and the projectors beside mbirjax and RTK
    large     whole cone beams of the scans in large/, and parts of 1000 and 2000 pixels
    orbits    the scans in orbits/, and a helix's memory against its length
    refiner   what the refiner adds to a run, and its network beside ONNX Runtime
    learning  the time to learn MARS5 from paper/training
    volume    growth with the height, resuming, and a cluster

`--quick` takes only the smallest scan, at half its resolution, and cuts every long run short.
"""

import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from bench import (
    commands,
    cone,
    kernels,
    large,
    learning,
    orbits,
    peers,
    refiner,
    scaling,
    stacks,
    volume,
    wide,
)
from bench.study import Study
from common import measuring_parser, run_script, say

PARTS = {
    "commands": commands.report,
    "peers": peers.report,
    "kernels": kernels.report,
    "scaling": scaling.report,
    "wide": wide.report,
    "stacks": stacks.report,
    "cone": cone.report,
    "large": large.report,
    "orbits": orbits.report,
    "refiner": refiner.report,
    "learning": learning.report,
    "volume": volume.report,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = measuring_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="default: all")
    parser.add_argument(
        "--cap",
        type=float,
        metavar="SECONDS",
        help="for each peer's search for its best image (default: 600, or 4 with --quick)",
    )
    args = parser.parse_args(argv)
    cap = (4 if args.quick else 600) if args.cap is None else args.cap
    with tempfile.TemporaryDirectory() as scratch:
        study = Study(args.data, args.output, Path(scratch), args.quick, cap)
        for part in args.parts:
            start = time.perf_counter()
            PARTS[part](study)
            say(f"{part} took {time.perf_counter() - start:.0f} s")
    say(f"the results are in {args.output}")


if __name__ == "__main__":
    run_script(main)
