"""Score the default and FBP on scans with one flaw each, and on measured views left out."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from common import WATER, Case, markdown_table, run_script

import astra_mars as am

FLAWS = (
    *("clean", "blank_view", "wide_zingers", "lit_dark", "dim_beam", "bright_beam"),
    *("changing_beam", "repeated_view", "tilted_axis", "rings", "hardened"),
    *("blurred_noise", "window", "saturated"),
)
LAB = "clean", "interior", "tile_gaps", "slab", "scatter", "metal", "clean_phase", "phase"
_FLAGS: dict[str, dict[str, Any]] = {
    "scatter": {"scatter": "auto"},
    "phase": {"delta_beta": 1500, "energy": 20, "propagation": 2000},
}


def flawed_errors(data: Path, name: str) -> list[float]:
    """Our RMS error in HU, and FBP's. Both get the corrections that are made as a file is read."""
    toml = data / "imperfect" / f"{name}.toml"
    path = next(p for suffix in (".npy", ".h5") if (p := toml.with_suffix(suffix)).exists())
    scan = am.load_scan(path, geometry=toml, beam_hardening="auto" if name == "hardened" else None)
    truth = np.load(toml.with_name("truth.npy"))
    cut = (len(truth) - scan.geometry.size[0]) // 2
    truth = truth[cut : len(truth) - cut, cut : len(truth) - cut]
    images = am.reconstruct(scan).image, am.reconstruct(scan, method="fbp").image
    return [float(1000 / WATER * np.sqrt(np.mean((x - truth) ** 2))) for x in images]


def lab_errors(data: Path, name: str) -> list[float]:
    """Our RMS error inside a 3D scan's mask, and FBP's, in thousandths of the body's value."""
    folder = data / "lab_scans" / name
    scan = am.load_scan(
        folder / "frames.tif", geometry=folder / "scan.toml", **_FLAGS.get(name, {})
    )
    known = np.load(folder / "truth.npz")
    images = am.reconstruct(scan).image, am.reconstruct(scan, method="fbp").image
    misses = ((image - known["truth"])[known["mask"] > 0] for image in images)
    return [float(1000 * np.sqrt(np.mean(miss**2)) / known["body"]) for miss in misses]


def prediction_errors(data: Path, name: str, **options: Any) -> list[float]:
    """How far our image and an unclipped FBP miss the odd views, in thousandths of a line integral.

    The largest 0.5 % of the misses are capped, as they are zingers.
    """
    case = Case.load(data / "measured", name)
    lines = case.reference["lines"]
    unseen = case.scan.geometry.replace(angles=case.reference["angles"])
    project = am.Reconstructor(unseen, method="fbp", kernel="strip").project
    errors = []
    for given in options, {"method": "fbp", "lower": -np.inf}:
        squares = (project(am.reconstruct(case.scan, **given).image) - lines) ** 2
        squares = squares[np.isfinite(squares)]
        errors.append(float(1000 * np.sqrt(squares.clip(max=np.quantile(squares, 0.995)).mean())))
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="it holds imperfect/, lab_scans/ and measured/")
    data = parser.parse_args().data
    warnings.simplefilter("ignore", am.MarsWarning)
    rows = {name: flawed_errors(data, name) for name in FLAWS}
    rows |= {f"lab_scans/{name}": lab_errors(data, name) for name in LAB}
    rows |= {name: prediction_errors(data, name) for name in ("rods_half", "wood_half")}
    cells = ([name, *(f"{error:.1f}" for error in errors)] for name, errors in rows.items())
    print(markdown_table(["Scan", "astra-mars", "FBP"], cells))


if __name__ == "__main__":
    run_script(main)
