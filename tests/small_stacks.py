"""Tiny scans for the tests of files, commands and volumes."""

import numpy as np

import astra_mars as am

SIDE = 32
GEOMETRY = am.Geometry(
    beam="parallel",
    angles=np.linspace(0, np.pi, 40, endpoint=False),
    channels=48,
    pitch=4.0,
    size=(SIDE, SIDE),
    pixel=4.0,
)
QUICK = {"method": "ep", "iterations": 3}


def phantom(index=0):
    """A disc of water with a dense insert, which moves from slice to slice."""
    y, x = np.mgrid[:SIDE, :SIDE] - (SIDE - 1) / 2
    insert = np.hypot(x - 6 * np.cos(index), y - 6 * np.sin(index)) < 3
    return (0.02 * (np.hypot(x, y) < 13) + 0.01 * insert).astype(np.float32)


def stack(slices, geometry=GEOMETRY):
    scans = [am.simulate(phantom(k), geometry, seed=k) for k in range(slices)]
    return scans[0].replace(counts=np.stack([scan.counts for scan in scans]))
