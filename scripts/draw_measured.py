"""Draw docs/measured.png: a measured scan, from a few of its views, beside FBP.

The scan is htc2022_ta_full.mat of the Helsinki Tomography Challenge 2022 (Meaney, Silva de Moura
and Siltanen), doi:10.5281/zenodo.6984868, CC BY 4.0.
"""

import argparse
from pathlib import Path

import numpy as np

import astra_mars as am
from astra_mars import plots

CREDIT = (
    "An acrylic disc. Scan: Meaney, Silva de Moura and Siltanen, Helsinki Tomography Challenge "
    "2022, doi:10.5281/zenodo.6984868, CC BY 4.0"
)
EVERY = 16  # views, of which one is kept


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", type=Path, help="htc2022_ta_full.mat")
    parser.add_argument("-o", "--output", type=Path, default=Path("docs/measured.png"))
    args = parser.parse_args()

    whole, kept = am.load_scan(args.scan), slice(0, -1, EVERY)  # the last view repeats the first
    geometry = whole.geometry.replace(angles=whole.geometry.angles[kept])
    few = am.Scan(geometry, whole.readings[kept])
    images = {
        f"FBP, {geometry.views} views": am.reconstruct(few, method="fbp").image,
        f"astra-mars, the same {geometry.views} views": am.reconstruct(few).image,
        f"FBP, all {whole.geometry.views} views": am.reconstruct(whole, method="fbp").image,
    }
    figure = plots.compare(images, zoom=np.s_[130:290, 60:220])
    figure.supxlabel(CREDIT, color="silver", fontsize=10)
    figure.savefig(args.output, dpi=90)


if __name__ == "__main__":
    main()
