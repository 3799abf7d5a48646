"""The reconstructions of one case, each made once and shared by the parts."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from common import Case, astra_pair_seconds, say

import astra_mars as am

from . import published

QUICK_ITERATIONS = 10
QUICK_NOTE = (
    f"This is a quick run: the paper's models stop after {QUICK_ITERATIONS} iterations, short of "
    "their best. Leave out `--quick` for figures to quote."
)


class Study:
    """A start is "authors", for the PWLS-EP image that they released, or "scan"."""

    def __init__(self, case: Case, output: Path, quick: bool) -> None:
        self.case, self.output, self.quick = case, output, quick
        self.notes = [QUICK_NOTE] if quick else []
        self._results: dict[tuple[str, str], am.Reconstruction] = {}

    @functools.cached_property
    def _server(self) -> am.Reconstructor:
        say(f"{self.case.name}: preparing the projector")
        return am.Reconstructor(self.case.scan.geometry)

    @functools.cached_property
    def pair_seconds(self) -> float:
        return astra_pair_seconds(self.case.scan.geometry, 1 if self.quick else 3)

    def run(self, method: str, **options: Any) -> am.Reconstruction:
        """One of the paper's methods, or "default" for what no options give."""
        own = {} if method == "default" else published.options(self.case.name, method)
        return self._server(self.case.scan, **own, **options)

    def start_image(self, start: str) -> np.ndarray:
        return self.case.image("ep") if start == "authors" else self.result("ep").image

    def result(self, method: str, start: str = "scan") -> am.Reconstruction:
        """A finished reconstruction, whose image is also saved."""
        if (method, start) not in self._results:
            options: dict[str, Any] = {}
            if self.quick and method in published.MODELS:
                options["iterations"] = QUICK_ITERATIONS
            # In a quick run the models share one EP image, where each would make its own.
            if start == "authors" or (self.quick and method in published.MODELS):
                options["init"] = self.start_image(start)
            result = self._results[method, start] = self.run(method, **options)
            (folder := self.output / "images").mkdir(exist_ok=True)
            np.save(folder / f"{self.case.name}_{method}_{start}.npy", result.image)
            say(f"{self.case.name}: {method}, start {start}: {self.case.rmse(result.image):.1f} HU")
        return self._results[method, start]
