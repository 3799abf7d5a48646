#!/usr/bin/env python3
"""How much of a faint disc's contrast survives, for MARS and for EP at the same noise.

Discs go into the soft tissue of a slice that no model learned from. Each draw of the noise is used
with and without them, so the difference of the two images is the discs alone.
"""

from itertools import product

import numpy as np
from common import WATER, Case, markdown_table, measuring_parser, run_script, say, write_report
from scipy import ndimage

import astra_mars as am

DIAMETERS, CONTRASTS = (4, 7, 10), (20, 35, 50)  # mm and HU
COPIES, APART = 3, 15  # of each disc, and mm between centres


def soft_tissue(truth_hu: np.ndarray, pixel: float) -> np.ndarray:
    """Where the largest disc meets no edge."""
    smooth, width = ndimage.gaussian_filter(truth_hu, 2), round(max(DIAMETERS) / pixel)
    spread = ndimage.maximum_filter(smooth, width) - ndimage.minimum_filter(smooth, width)
    return (spread < 60) & (np.abs(smooth) < 150)


def place_discs(tissue: np.ndarray, pixel: float) -> list[tuple[int, int, np.ndarray]]:
    """(diameter, contrast, mask) for as many of the discs as there is room for."""
    random, free, discs = np.random.default_rng(0), tissue.copy(), []
    rows, columns = np.indices(tissue.shape)
    for _, diameter, contrast in product(range(COPIES), DIAMETERS, CONTRASTS):
        if free.any():
            row, column = random.choice(np.argwhere(free))
            distance = np.hypot(rows - row, columns - column) * pixel
            discs.append((diameter, contrast, distance <= diameter / 2))
            free &= distance > APART
    return discs


def measure(case: Case, draws: int, strengths: tuple[float, ...]) -> list[dict]:
    """For MARS, and for EP at each strength: noise, mean error, and the share kept by diameter."""
    scan, truth = case.scan, case.image("truth")
    server = am.Reconstructor(scan.geometry)
    tissue = soft_tissue(case.reference["truth_hu"], scan.geometry.pixel)
    discs = place_discs(tissue, scan.geometry.pixel)
    marked = truth + WATER / 1000 * sum(contrast * mask for _, contrast, mask in discs)
    means = [scan.incident * np.exp(-server.project(image)) for image in (truth, marked)]

    def pair(seed: int, **options) -> list[np.ndarray]:
        # A normal in place of Poisson's law, so that the two scans can share their noise.
        noise = np.random.default_rng(seed).normal(size=scan.geometry.shape)
        counts = (mean + np.sqrt(mean + scan.electronic_sigma**2) * noise for mean in means)
        return [server(scan.replace(counts=each), **options).hu for each in counts]

    rows = []
    for method, strength in [("mars", 0), *(("ep", strength) for strength in strengths)]:
        say(f"{method}, strength {strength:g}")
        pairs = [pair(seed, method=method, strength=strength) for seed in range(draws)]
        plain, with_discs = np.swapaxes(pairs, 0, 1)
        seen = np.mean(with_discs - plain, axis=0)
        kept = [
            np.mean([seen[m].mean() / c for d, c, m in discs if d == size]) for size in DIAMETERS
        ]
        rows.append(
            {
                "method": f"{method.upper()}, strength {strength:g}",
                "noise": float(np.sqrt(plain.var(0, ddof=1)[tissue].mean())),
                "bias": float(np.mean(plain.mean(0) - case.reference["truth_hu"], where=tissue)),
                "kept": [float(share) for share in kept],
            }
        )
    return rows


def main() -> None:
    args = measuring_parser(__doc__).parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    case = Case.load(args.data / "paper", "mayo_L109")
    rows = measure(case, 2 if args.quick else 3, (0, 1, 2))
    table = markdown_table(
        ["Method", "Noise, HU", "Mean error, HU", *(f"Kept at {d} mm" for d in DIAMETERS)],
        [
            [
                r["method"],
                f"{r['noise']:.1f}",
                f"{r['bias']:+.1f}",
                *(f"{k:.0%}" for k in r["kept"]),
            ]
            for r in rows
        ],
    )
    write_report(args.output / "low_contrast", rows, table)
    print(table)


if __name__ == "__main__":
    run_script(main)
