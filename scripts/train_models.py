#!/usr/bin/env python3
"""Learn the pretrained models from the paper's seven training slices."""

import argparse
import time
from pathlib import Path

import numpy as np

import astra_mars as am

PRETRAINED = Path(__file__).parents[1] / "astra_mars" / "model" / "pretrained"
CREDIT = (
    "Learned from seven slices of the 2016 NIH-AAPM-Mayo Clinic Low Dose CT Grand Challenge "
    "(C. McCollough, Mayo Clinic), as chosen by Yang, Long and Ravishankar."
)
# With no thresholds given, `learn` takes the published ones for the depth.
RECIPES = {
    "mars5": {"layers": 5},
    "st": {"layers": 1},
    "mars2": {"layers": 2},
    "mars3": {"layers": 3},
    "mars7": {"layers": 7},
}


def load_slices(data: Path) -> list[np.ndarray]:
    """The training slices, in HU."""
    return [np.load(path) for path in sorted((data / "paper" / "training").glob("*.npy"))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(RECIPES), help="models (default: all)")
    parser.add_argument("--data", type=Path, required=True, help="holds paper/training/*.npy")
    parser.add_argument("-o", "--output", type=Path, default=PRETRAINED)
    args = parser.parse_args()
    slices = load_slices(args.data)
    args.output.mkdir(parents=True, exist_ok=True)
    for name in args.names:
        start = time.perf_counter()
        model = am.learn(slices, **RECIPES[name], note=CREDIT)
        model.save(args.output / f"{name}.npz")
        kept = ", ".join(f"{share:.2%}" for share in model.record["sparsity"])
        print(f"{name}: {time.perf_counter() - start:.0f} s; non-zero codes {kept}", flush=True)


if __name__ == "__main__":
    main()
