"""Score the default on misaligned scans, without and with alignment, and time both steps."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from common import markdown_table, run_script

import astra_mars as am

FLAWS = (
    *("clean", "drift", "jitter", "distance", "short_roll"),
    *("clean_half", "half_roll", "half_stage"),
)


def load(path: Path) -> am.Scan:
    if path.is_dir():
        return am.load_scan(path / "frames.tif", geometry=path / "scan.toml")
    return am.load_scan(path)


def error(path: Path, image: np.ndarray) -> float:
    """RMS: in thousandths of a lab scan's body, or in per cent of the truth's 99th percentile."""
    if path.is_dir():
        known = np.load(path / "truth.npz")
        misses = (image - known["truth"])[known["mask"]] / known["body"]
        return float(1000 * np.sqrt(np.mean(misses**2)))
    truth = np.load(str(path).replace(".scan.", ".reference."))["truth"].astype(float)
    return float(100 * np.sqrt(np.mean((image - truth) ** 2)) / np.percentile(truth, 99))


def row(path: Path) -> list[str]:
    scan, start = load(path), time.perf_counter()
    aligned, fitted = am.align(scan), time.perf_counter()
    after, done = am.reconstruct(aligned).image, time.perf_counter()
    before = after if aligned.geometry is scan.geometry else am.reconstruct(scan).image
    figures = error(path, before), error(path, after), fitted - start, done - fitted
    return [path.name.removesuffix(".scan.npz"), *(f"{figure:.1f}" for figure in figures)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "scans",
        type=Path,
        nargs="+",
        help="the folder lab_scans, or NAME.scan.npz files with NAME.reference.npz beside them",
    )
    paths = []
    for path in parser.parse_args().scans:
        paths += [path / name for name in FLAWS] if path.is_dir() else [path]
    warnings.simplefilter("ignore", am.MarsWarning)
    headings = ["Scan", "As given", "Aligned", "Seconds to align", "Seconds to reconstruct"]
    print(markdown_table(headings, map(row, paths)))


if __name__ == "__main__":
    run_script(main)
