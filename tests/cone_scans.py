"""Small cone beams, and balls whose line integrals are known exactly."""

import astra
import numpy as np

from astra_mars import Geometry

# x, y, z, radius and attenuation, in a field of view about 20 in radius
BALLS = [(0, 0, 0, 14, 0.02), (6, 3, 2, 4, 0.02), (-4, -6, -4, 3, -0.01)]


def cone(views=60, degrees=360, **changes):
    values = {
        "beam": "cone",
        "angles": np.radians(degrees) * np.arange(views) / views + 0.1,
        "channels": 48,
        "rows": 36,
        "pitch": 2.0,
        "size": (32, 40, 40),
        "pixel": 1.0,
        "source_to_axis": 100.0,
        "source_to_detector": 200.0,
    }
    return Geometry(**values | changes)


def vectors(g):
    """Written out from the scan format's words, apart from the package's own."""
    rows = []
    for t in g.angles:
        out, across = np.array([np.sin(t), -np.cos(t), 0]), np.array([np.cos(t), np.sin(t), 0])
        up = np.array([0, 0, 1.0])
        middle = out * (g.source_to_axis - g.source_to_detector)
        middle = middle + g.offset * g.pitch * across + g.row_offset * g.row_pitch * up
        u = g.pitch * (np.cos(g.roll) * across + np.sin(g.roll) * up)
        v = g.row_pitch * (np.cos(g.roll) * up - np.sin(g.roll) * across)
        rows.append([*g.source_to_axis * out, *middle, *u, *v])
    return np.array(rows)


def chords(views, rows, channels, balls=BALLS):
    """(rows, views, channels) for ASTRA's `cone_vec` rows, by four rays a cell."""
    rays = [
        _chords(views, rows, channels, balls, a, b) for a in (-0.29, 0.29) for b in (-0.29, 0.29)
    ]
    return np.mean(rays, axis=0)


def _chords(views, rows, channels, balls, up, across):
    source, middle, u, v = (part[None, :, None] for part in np.split(views, 4, axis=1))
    j, k = np.arange(rows) - (rows - 1) / 2 + up, np.arange(channels) - (channels - 1) / 2 + across
    ray = middle + k[:, None] * u + j[:, None, None, None] * v - source
    ray /= np.linalg.norm(ray, axis=-1, keepdims=True)
    total = 0
    for *centre, radius, value in balls:
        miss = np.sum((centre - source) ** 2, -1) - np.sum((centre - source) * ray, -1) ** 2
        total = total + 2 * value * np.sqrt(np.maximum(radius**2 - miss, 0))
    return total.astype(np.float32)


def ball_readings(g, balls=BALLS):
    views = vectors(g) if g.vectors is None else g.vectors.copy()
    if not g.is_fan:  # a parallel beam is a cone whose source is very far away
        views[:, :3] = views[:, 3:6] - 1e5 * views[:, :3]
    return chords(views, g.rows, g.channels, balls)


def fill(x, y, z, balls=BALLS):
    """The balls on a grid, with their edges ramped over about a voxel."""
    total = 0
    for a, b, c, radius, value in balls:
        away = np.sqrt((x - a) ** 2 + (y[:, None] - b) ** 2 + (z[:, None, None] - c) ** 2)
        total = total + value * np.clip(radius - away + 0.5, 0, 1)
    return total.astype(np.float32)


def ball_volume(g, balls=BALLS):
    z, y, x = (np.arange(n) - (n - 1) / 2 for n in (g.slices, *g.size))
    y = g.centre[1] + y * g.pixel * g.aspect * (1 if g.flipped else -1)
    return fill(g.centre[0] + x * g.pixel, y, g.elevation + z * g.spacing, balls)


def astra_cone(views=60):
    """ASTRA's dicts, exact readings, and the volume as ASTRA lays it out."""
    angles = np.linspace(0, 2 * np.pi, views, endpoint=False)
    rays = astra.create_proj_geom("cone", 2.0, 2.0, 36, 48, angles, 100, 100)
    volume = fill(*(np.arange(n) - (n - 1) / 2 for n in (40, 36, 32)))
    readings = chords(astra.geom_2vec(rays)["Vectors"], 36, 48)
    return rays, astra.create_vol_geom(36, 40, 32), readings, volume


def error(values, truth):
    return float(np.linalg.norm(values - truth) / np.linalg.norm(truth))
