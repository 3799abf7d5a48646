"""Nanoseconds of one core for each reading, to screen a panel's row and to weigh it.

python -m bench.screening
"""

import time

import numpy as np

import astra_mars as am
from astra_mars.corrections.screening import Screening
from astra_mars.pipeline.costs import OurCost
from astra_mars.readings.sweep import Sweep

PHOTONS, READINGS = 5000, 2e7  # in air; and how many are timed for each shape


def row(views: int, channels: int) -> am.Scan:
    """Counts behind a disc that is off the axis."""
    angles = np.linspace(0, 2 * np.pi, views, endpoint=False)
    miss = np.linspace(-1, 1, channels) - 0.1 * np.cos(angles)[:, None]
    expected = PHOTONS * np.exp(-2 * np.sqrt(np.maximum(0.5 - miss**2, 0)))
    size = channels, channels
    geometry = am.Geometry(
        beam="parallel", angles=angles, channels=channels, pitch=1, size=size, pixel=1
    )
    counts = np.random.default_rng(0).poisson(expected)
    return am.Scan(geometry, counts=counts, incident=np.full(channels, PHOTONS))


def main() -> None:
    for shape in (384, 288), (3000, 2000):
        scan, cost = row(*shape), OurCost(PHOTONS**-0.5, 1.0, 2 / shape[1], 0)
        screen = Screening((), Sweep.of(scan.geometry), panel=True)
        repeats = round(READINGS / scan.readings.size)
        for name, step in (("screen", screen), ("weigh", cost.data)):
            step(scan)
            began = time.process_time()
            for _ in range(repeats):
                step(scan)
            each = 1e9 * (time.process_time() - began) / repeats / scan.readings.size
            print(f"{shape[0]} views of {shape[1]} channels, {name}: {each:.0f} ns")


if __name__ == "__main__":
    main()
