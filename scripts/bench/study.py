"""What the parts share: the cases, their unit of time, and the form of a report."""

import contextlib
import functools
import platform
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from common import Case, astra_pair_seconds, markdown_table, write_report

import astra_mars as am
from astra_mars.runtime import cache, device

CASES = {  # and their folders
    "mayo_L109": "paper",
    "mayo_L067": "paper",
    "xcat_20": "paper",
    "fan_1e5": "simulated",
    "parallel_2e4": "simulated",
    "fan_sparse": "simulated",
}
Row = dict[str, Any]
_COLUMNS = {  # the heading and the format of each figure that needs them
    "seconds": ("Seconds", ".3g"),
    "pairs": ("ASTRA pairs", ".3g"),
    "pair_seconds": ("One pair, s", ".3g"),
    "peak_gib": ("Peak GiB", ".2f"),
    "rmse": ("RMSE, HU", ".1f"),
    "percent": ("Error, %", ".2f"),
    "ssim": ("SSIM", ".3f"),
    "share": ("Share", ".0%"),
}


class Study:
    """The cases that are present. Parts that need only one take `main`."""

    def __init__(self, data: Path, output: Path, scratch: Path, quick: bool, cap: float) -> None:
        self.data, self.output, self.scratch = data, output, scratch
        self.quick, self.cap = quick, cap
        self._files = {name: data / folder / f"{name}.scan.npz" for name, folder in CASES.items()}
        present = [name for name in CASES if self.path(name).exists()]
        if not present:
            raise am.InputError(
                f"{data}: expected scans such as paper/mayo_L109.scan.npz, got none; "
                "scripts/import_paper_data.py makes them"
            )
        if cache.folder() is None:
            raise am.InputError("ASTRA_MARS_CACHE: warm runs need a cache, got off; unset it")
        self.cases = [Case.load(data / CASES[n], n) for n in (present[-1:] if quick else present)]
        if quick and all(n > 256 and n % 2 == 0 for n in self.cases[0].scan.geometry.size):
            self.cases = [small := _halved(self.cases[0])]
            self._files[small.name] = scratch / "halved.scan.npz"
            small.scan.save(self._files[small.name])
        self.main = self.cases[0]
        self.pair_seconds = functools.cache(lambda g: astra_pair_seconds(g, 1 if quick else 3))
        output.mkdir(parents=True, exist_ok=True)

    def path(self, name: str) -> Path:
        return self._files[name]

    def timed(self, case: Case, seconds: float) -> Row:
        return {"seconds": seconds, "pairs": seconds / self.pair_seconds(case.scan.geometry)}

    def write(self, part: str, figures: Row, *paragraphs: str) -> None:
        machine = {"processor": _processor(), "astra-mars": am.__version__} | device.describe()
        footer = "; ".join(f"{name}: {value}" for name, value in machine.items())
        write_report(
            self.output / part,
            {"quick": self.quick, "machine": machine} | figures,
            f"# {part.capitalize()}{' (a quick run)' * self.quick}",
            *paragraphs,
            f"Measured with {footer}.",
        )
        print((self.output / f"{part}.md").read_text(encoding="utf-8"), flush=True)


def _halved(case: Case) -> Case:
    """With pixels and channels twice as wide."""
    scan, geometry = case.scan, case.scan.geometry
    rows, columns = (n // 2 for n in geometry.size)
    halved = {name: getattr(geometry, name) * 2 for name in ("pixel", "pitch")}
    halved |= {"size": (rows, columns), "channels": geometry.channels // 2}

    def binned(readings: np.ndarray) -> np.ndarray:
        readings = np.broadcast_to(readings, geometry.shape)
        if geometry.channels % 2:  # one fewer, about the same middle
            readings = (readings[:, 1:] + readings[:, :-1]) / 2
        return readings.reshape(geometry.views, -1, 2).sum(2)

    scan = scan.replace(
        geometry=geometry.replace(offset=geometry.offset / 2, **halved),
        counts=binned(scan.readings),
        incident=binned(scan.incident),
        electronic_sigma=2**0.5 * scan.electronic_sigma,
    )
    blocks = {name: image.reshape(rows, 2, columns, 2) for name, image in case.reference.items()}
    reference = {"truth_hu": blocks["truth_hu"].mean((1, 3)), "roi": blocks["roi"].all((1, 3))}
    return Case(case.name, scan, reference)


def table(rows: Sequence[Row]) -> str:
    """A column for each key of any row."""
    keys = dict.fromkeys(key for row in rows for key in row)
    columns = {key: _COLUMNS.get(key, (key.replace("_", " ").capitalize(), ".3g")) for key in keys}

    def cell(value: Any, style: str) -> str:
        if isinstance(value, float):
            return format(value, ".0f" if style == ".3g" and value >= 999.5 else style)
        return str(value)

    cells = ([cell(row.get(key, ""), columns[key][1]) for key in keys] for row in rows)
    return markdown_table([heading for heading, _ in columns.values()], cells)


def _processor() -> str:
    with contextlib.suppress(OSError, IndexError):
        return Path("/proc/cpuinfo").read_text().split("model name\t: ")[1].splitlines()[0]
    return platform.processor() or platform.machine()
