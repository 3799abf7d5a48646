"""What the measuring scripts share: cases, scores, the unit of time, and reports."""

import argparse
import contextlib
import json
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import astra
import numpy as np
from skimage.metrics import structural_similarity

import astra_mars as am
from astra_mars.runtime.files import atomic

WATER = 0.02  # per mm, as the references' HU have it


class Score(NamedTuple):
    rmse: float  # HU
    ssim: float


@dataclass(frozen=True)
class Case:
    """A scan, and the reference that judges an image of it. Images are attenuation per mm."""

    name: str
    scan: am.Scan
    reference: dict[str, np.ndarray]

    @classmethod
    def load(cls, folder: Path, name: str) -> "Case":
        """From `NAME.scan.npz` and `NAME.reference.npz`."""
        scan = am.load_scan(folder / f"{name}.scan.npz")
        return cls(name, scan, read_reference(folder, name))

    def image(self, which: str) -> np.ndarray:
        """The "truth", or the "fbp" or "ep" image that the paper's authors released."""
        return np.float32(WATER) * (1 + self.reference[f"{which}_hu"].astype(np.float32) / 1000)

    def rmse(self, image: np.ndarray) -> float:
        """In HU, over the region of interest."""
        error = self._shifted_hu(image) - 1000 - self.reference["truth_hu"]
        return float(np.sqrt(np.mean(error[self.reference["roi"]] ** 2)))

    def score(self, image: np.ndarray) -> Score:
        """SSIM is the paper's: on shifted HU, shrunk to about 256 pixels, with a range of 255."""
        pair = self._shifted_hu(image), self.reference["truth_hu"].astype(float) + 1000
        ssim = structural_similarity(
            *map(_shrink, pair), data_range=255, gaussian_weights=True, use_sample_covariance=False
        )
        return Score(self.rmse(image), float(ssim))

    def _shifted_hu(self, image: np.ndarray) -> np.ndarray:
        return self.reference["roi"] * image.astype(float) * (1000 / WATER)


def read_reference(folder: Path, name: str) -> dict[str, np.ndarray]:
    with np.load(folder / f"{name}.reference.npz") as arrays:
        return dict(arrays)


def _shrink(image: np.ndarray) -> np.ndarray:
    factor = max(1, round(min(image.shape) / 256))
    rows, columns = (n // factor for n in image.shape)
    blocks = image[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor)
    return blocks.mean((1, 3))


def percent_error(image: np.ndarray, truth: np.ndarray) -> float:
    """The RMS error, in per cent of the truth's 99th percentile."""
    truth = truth.astype(float)
    return float(100 * np.sqrt(np.mean((image - truth) ** 2)) / np.percentile(truth, 99))


def best_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The time of the quickest of some runs."""

    def once() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def best_in_turn(seconds: Callable[[Any], float], cases: Sequence[Any], rounds: int) -> list[float]:
    """Each case's least time. They take turns, so that a slow spell does not fall on one alone."""
    return np.min([[seconds(case) for case in cases] for _ in range(rounds)], axis=0).tolist()


@contextlib.contextmanager
def stock_projector(geometry: am.Geometry) -> Iterator[int]:
    """The id of ASTRA's CPU line projector for a flat, centred scan of this size."""
    y, x = np.divide(geometry.extent, 2)
    grid = astra.create_vol_geom(*geometry.size, -x, x, -y, y)
    detector = geometry.pitch, geometry.channels, geometry.angles
    if geometry.is_fan:
        near, far = geometry.distances
        kernel, rays = (
            "line_fanflat",
            astra.create_proj_geom("fanflat", *detector, near, far - near),
        )
    else:
        kernel, rays = "line", astra.create_proj_geom("parallel", *detector)
    projector = astra.create_projector(kernel, rays, grid)
    try:
        yield projector
    finally:
        astra.projector.delete(projector)


def astra_pair_seconds(geometry: am.Geometry, repeats: int = 3) -> float:
    """The unit of time: one forward and one back projection by the stock projector.

    It is timed on about a hundred of the views, and scaled to all.
    """
    views, step = geometry.views, max(1, geometry.views // 100)
    geometry = geometry.replace(angles=geometry.angles[::step])
    image, back = np.ones((2, *geometry.size), np.float32)
    sinogram = np.empty(geometry.shape, np.float32)

    def pair() -> None:
        astra.projector.direct_FP(projector, image, out=sinogram)
        astra.projector.direct_BP(projector, sinogram, out=back)

    with stock_projector(geometry) as projector:
        return best_seconds(pair, repeats) * views / geometry.views


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def write_report(stem: Path, figures: Any, *paragraphs: str) -> None:
    """Write `stem.json` and `stem.md`, each whole or not at all."""
    texts = {".json": json.dumps(figures, indent=1, default=str), ".md": "\n\n".join(paragraphs)}
    for suffix, text in texts.items():
        with atomic(stem.with_suffix(suffix)) as draft:
            draft.write_text(text + "\n", encoding="utf-8")


def measuring_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with `--data`, `-o` and `--quick`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds paper/")
    parser.add_argument("-o", "--output", type=Path, required=True, help="a folder for the results")
    parser.add_argument("--quick", action="store_true", help="a short run, within three minutes")
    return parser


def say(message: str) -> None:
    """Progress, on standard error."""
    print(message, file=sys.stderr, flush=True)


def run_script(main: Callable[[], None]) -> None:
    """Bad input ends with one line and status 2, as it does for the command."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that children are stopped too
    try:
        main()
    except (am.InputError, OSError) as error:
        say(f"error: {error}")
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
