"""Put the pictures of docs/tutorial.md beside it, from a folder in which it has been followed."""

import argparse
from pathlib import Path

import tifffile
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image

KEPT = (92, 112), 64, 112  # the tutorial's crop: its corner, width and height
WIDEST = 1100  # pixels


def draw_scan(folder: Path) -> Figure:
    first = min(folder.glob("demo-data-v1/projections/*.jpeg"))
    frames = tifffile.imread(folder / "fuse.tif")
    figure = Figure((9, 3.6), layout="constrained")
    whole, *parts = figure.subplots(1, 4, width_ratios=(1.75, 1, 1, 1))
    whole.imshow(Image.open(first).convert("L"), "gray", vmin=0, vmax=255, extent=(0, 256, 256, 0))
    whole.add_patch(Rectangle(*KEPT, fill=False, color="tab:orange"))
    whole.set(title="The first projection", xticks=[], yticks=[])
    for axes, degrees in zip(parts, (0, 90, 180), strict=True):
        axes.imshow(frames[len(frames) * degrees // 360], "gray", vmin=0, vmax=255)
        axes.set(title=f"{degrees}°", xticks=[], yticks=[])
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("-o", "--output", type=Path, default=Path("docs"))
    args = parser.parse_args()

    draw_scan(args.folder).savefig(args.folder / "scan.png", dpi=90)
    for name in ("scan", "preview", "report", "compare"):
        picture = Image.open(args.folder / f"{name}.png").convert("RGB")
        picture.thumbnail((WIDEST, picture.height), Image.Resampling.LANCZOS)
        picture.quantize(256).save(args.output / f"tutorial_{name}.png", optimize=True)


if __name__ == "__main__":
    main()
