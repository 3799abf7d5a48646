"""The job of making a low-dose scan from an image, or a cone beam's from a volume."""

import math
import warnings
from typing import Any

import numpy as np

from .. import checks
from ..core.geometry import Geometry
from ..core.orbits import orbit
from ..core.scan import WATER, Scan
from ..errors import InputError, MarsWarning
from ..projectors import make_operator
from ..projectors.cone.cpu import ConeOperator
from ..projectors.rays import has_strip
from ..runtime.threads import Workers

# The paper's two scanners, in mm: views, channels, pitch, offset, source to axis and to detector.
SCANNERS = {
    "mayo": (1152, 736, 1.2858, 0.0, 595.0, 1085.6),
    "ge": (984, 888, 1.0239, -1.25, 541.0, 949.075),
}
_PITCH = 0.9  # a helix's rise in one turn, over the height that the panel sees at the axis
_OPAQUE = 25  # a line integral that leaves one photon in 1e11


def simulate(
    image: Any,
    geometry: Geometry | str = "mayo",
    *,
    pixel: float | None = None,
    incident: Any = 1e4,
    electronic_sigma: float = 5.0,
    seed: int = 0,
) -> Scan:
    """A scan with `counts = Poisson(incident exp(-A image)) + Normal(0, electronic_sigma^2)`.

    Args:
        image: attenuation per unit length. For a cone beam, a volume with nothing above or below.
        geometry: or the name of a preset, which takes its grid from `image` and `pixel` (mm).
    """
    image = checks.array("image", image)
    if not isinstance(geometry, Geometry):
        if image.ndim != 2:
            raise InputError(f"image: expected a 2D array, got shape {image.shape}")
        geometry = preset(checks.choice("geometry", geometry, SCANNERS), image.shape, pixel)
    if pixel is not None and not np.isclose(checks.number("pixel", pixel), geometry.pixel):
        raise InputError(f"pixel: expected the geometry's {geometry.pixel:g} or none, got {pixel}")
    image = checks.image("image", image, geometry.grid)
    if image.min() < -WATER and -image.min() > image.max() / 30:
        raise InputError(
            f"image: expected attenuation, got values down to {image.min():g}, which look like HU; "
            f"convert them with {WATER} * (1 + hu / 1000)"
        )
    nothing = np.zeros((geometry.rows, *geometry.shape), np.float32)
    blank = Scan(geometry, nothing, incident=incident, electronic_sigma=electronic_sigma)
    checks.number("incident", np.max(blank.incident), high=1e15)
    random = np.random.default_rng(checks.integer("seed", seed, 0))
    integrals = _project(image, geometry).clip(0)
    if (crossing := integrals[integrals > 0]).size and np.median(crossing) > _OPAQUE:
        warnings.warn(
            f"image: almost no photons get through; expected attenuation per unit length, with "
            f"water near {WATER} per mm, got values up to {image.max():g}",
            MarsWarning,
            stacklevel=2,
        )
    counts = random.poisson(blank.incident.clip(0) * np.exp(-integrals, dtype=np.float64))
    counts = counts + random.normal(0, blank.electronic_sigma, counts.shape)
    return blank.replace(sinogram=None, counts=counts)


def _project(image: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Not by the kernel that reconstruction uses, where there is another: that would flatter it."""
    if geometry.is_cone:
        return ConeOperator(geometry, Workers()).forward(image)
    kernel = "strip" if has_strip(geometry) else None
    rays = 1 if kernel and not geometry.is_fan else None  # a parallel strip is exact
    return make_operator(geometry, "astra", kernel=kernel, rays=rays).forward(image)


def preset(name: str, size: Any, pixel: float | None) -> Geometry:
    """One of `SCANNERS`, round an image of `size` pixels that are `pixel` mm wide."""
    if pixel is None:
        raise InputError("pixel: a preset scanner needs the width of a pixel in mm, got none")
    views, channels, pitch, offset, near, far = SCANNERS[name]
    return Geometry(
        beam="fan-curved",
        angles=3 * np.pi / 2 - 2 * np.pi * np.arange(views) / views,
        channels=channels,
        pitch=pitch,
        offset=offset,
        source_to_axis=near,
        source_to_detector=far,
        size=size,
        pixel=pixel,
    )


def cone_round(
    size: Any,
    pixel: float,
    degrees: float,
    views: int | None = None,
    *,
    rise: float = 0.0,
    tilt: float = 0.0,
    stage: float = 0.0,
) -> Geometry:
    """A cone beam that sees all of a volume of cubes, and opens `degrees` up and down.

    A volume that is flat for its width would meet such a source, and gets a narrower cone. The
    keywords are those of `orbit`. A helix has `views` in each turn, and runs past both ends.
    """
    slices, radius = size[0], math.hypot(*size[1:]) / 2
    cos, sin = math.cos(tilt), abs(math.sin(tilt))
    height, depth = slices * cos + 2 * radius * sin, radius * cos + slices / 2 * sin
    turns = 1.0
    if step := abs(checks.number("helix", rise)) / pixel:
        turns = checks.number("the helix's turns", (slices + step / _PITCH) / step, high=2**10)
        height += (step / _PITCH - slices) * cos
    slope = math.tan(math.radians(checks.number("cone", degrees, 0.1, 45)))
    near = max(depth + height / 2 / slope, 2 * max(radius, depth))
    views = checks.integer("views", 2 * max(size[1:]) if views is None else views, 1, 2**16)
    circle = Geometry(
        beam="cone",
        angles=2 * np.pi * (np.arange(math.ceil(turns * views)) % views) / views,
        channels=math.ceil(2 * near * math.tan(math.asin(radius / near))),
        rows=max(math.ceil(height * near / (near - depth)), 2),
        pitch=2 * pixel,
        source_to_axis=near * pixel,
        source_to_detector=2 * near * pixel,
        size=size,
        pixel=pixel,
    )
    return orbit(circle, rise=rise, tilt=tilt, stage=stage)


def posed_round(size: Any, pixel: float, vectors: Any, parallel: bool, panel: Any) -> Geometry:
    """ASTRA's vectors about a volume of cubes. With no `panel`, it takes every view's shadow."""
    beam = "parallel3d_vec" if parallel else "cone_vec"
    rows, channels = panel or (2, 2)
    g = Geometry(beam=beam, vectors=vectors, rows=rows, channels=channels, size=size, pixel=pixel)
    if panel is None:
        corners = (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5) * size[::-1] * pixel
        shadows = g.matrices() @ np.c_[corners, np.ones(8)].T
        cells = shadows[:, :2] / np.maximum(shadows[:, 2:], 1e-9) - 0.5
        channels, rows = np.ceil(2 * np.abs(cells).max((0, 2)))
        g = g.replace(rows=rows, channels=channels)
    return g if parallel else g.simplest()
