#!/usr/bin/env python3
"""Reproduce the MARS paper's results on its own scans.

    python scripts/reproduce_paper.py --data data -o results

`import_paper_data.py` makes the data folder. Each part is written as soon as it is done:

    table     RMSE and SSIM beside the published figures: table.md, table.json, images/
    figures   images, error maps, residual images and transforms, as PNG files
    depth     the time of an iteration by depth: depth.md, .json and .png
    solvers   1500 iterations of Algorithm 2 beside the fast solver: solvers.md, .json and .png

The last two use the first case. `--quick` takes only that case, and few iterations.
"""

from collections.abc import Sequence

import numpy as np
from common import Case, measuring_parser, run_script, say
from paper import depth, figures, published, solvers, table
from paper.study import Study

import astra_mars as am

PARTS = ("table", "figures", "depth", "solvers")


def main(argv: Sequence[str] | None = None) -> None:
    parser = measuring_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="default: all")
    parser.add_argument("--cases", nargs="+", choices=published.RMSE, help="default: all there are")
    parser.add_argument(
        "--start",
        choices=solvers.STARTS,
        default="scan",
        help="the solvers' EP image (%(default)s)",
    )
    parser.add_argument(
        "--code-start",
        action="store_true",
        help="Algorithm 2 starts from the codes of that image, where the paper has zeros",
    )
    args = parser.parse_args(argv)
    folder = args.data / "paper"
    present = [name for name in published.RMSE if (folder / f"{name}.scan.npz").exists()]
    if not present:
        raise am.InputError(
            f"{folder}: expected the paper's scans, such as mayo_L109.scan.npz, got none; "
            "scripts/import_paper_data.py makes them"
        )
    cases = [Case.load(folder, name) for name in args.cases or present[: 1 if args.quick else None]]
    args.output.mkdir(parents=True, exist_ok=True)

    first, scores = Study(cases[0], args.output, args.quick), {}
    for case in cases:
        study = first if case is first.case else Study(case, args.output, args.quick)
        if "table" in args.parts:
            scores[case.name] = table.measure(study)
            table.report(study, scores)
        if "figures" in args.parts:
            figures.of_case(study)
    if "table" in args.parts:
        print((args.output / "table.md").read_text(encoding="utf-8"), flush=True)
    if "figures" in args.parts:
        figures.of_models(first)
    if "depth" in args.parts:
        depth.report(first, [np.load(path) for path in sorted(folder.glob("training/*.npy"))])
    if "solvers" in args.parts:
        solvers.report(first, args.start, args.code_start)
    say(f"the results are in {args.output}")


if __name__ == "__main__":
    run_script(main)
