"""Propagation-based phase contrast, and its retrieval by Paganin's filter.

Some way behind an object of one material, the transmission T has become `(1 - L^2 laplacian) T`,
with `L^2 = (delta / beta) wavelength distance / (4 pi)`. The filter divides that factor out of each
projection, which leaves the attenuation (Paganin et al., J. Microscopy 206, 2002).
"""

import math

import numpy as np
from scipy import fft, ndimage

from ..core.geometry import MILLIMETRES, Geometry
from ..core.scan import Scan
from ..readings.air import deviation, median, some_views
from .beam import transmission_of
from .screening import without

_HC = 1.2398420e-6  # mm keV: a photon's wavelength times its energy
_FRINGE = 9  # channels; a bright fringe is narrower, and its dark twin is no farther away
_PLAIN = 6.0  # times the noise in air, by which a fringe is brighter than air
_STRONG = 0.05  # of the object's contrast; fainter fringes do little harm
_DARKEST, _BRIGHTEST = 0.05, 3.0  # of the open beam, between which all fringes lie
_CROSSING = 1.5  # times a view's usual brightest fringe, which two may reach where they cross


def filter_lengths(
    geometry: Geometry, delta_beta: float, energy: float, propagation: float
) -> tuple[float, float]:
    """L in detector rows and in channels, for an energy in keV and a distance to the detector.

    A cone that magnifies M times makes the fringes of a parallel beam at 1 / M of the distance.
    """
    g, wavelength = geometry, _HC / energy / MILLIMETRES[geometry.length_unit]
    length = math.sqrt(delta_beta * wavelength * propagation / g.magnification / (4 * math.pi))
    row, channel = g.cell_at_axis
    return length / row, length / channel


def paganin(transmission: np.ndarray, lengths: tuple[float, float]) -> np.ndarray:
    """The retrieved (rows, views, channels). Each projection is mirrored at its borders."""
    up, across = (
        (length * np.pi * np.arange(cells) / cells).astype(np.float32) ** 2
        for length, cells in zip(lengths, transmission.shape[::2], strict=True)
    )
    spectrum = fft.dctn(transmission, axes=(0, 2))
    spectrum /= 1 + up[:, None, None] + across
    return fft.idctn(spectrum, axes=(0, 2), overwrite_x=True)


def sparing_fringes(scan: Scan, cleaned: Scan) -> tuple[Scan, dict[str, int]]:
    """The row less those faults of the `cleaned` row that cannot be fringes, and their number.

    A fringe is as sharp as a hot or dead pixel. The filter needs it, to cancel its twin.
    """
    passed, suspect = transmission_of(scan), scan.usable() & ~cleaned.usable()
    brightest = min(_CROSSING * float(median(np.fmax.reduce(passed, 1))), _BRIGHTEST)
    faults = {"dead": suspect & (passed < _DARKEST), "hot": suspect & (passed > brightest)}
    counts = {kind: int(np.count_nonzero(mask)) for kind, mask in faults.items()}
    return without(scan, faults["dead"] | faults["hot"]), counts


def shows_fringes(sinogram: np.ndarray) -> bool:
    """Whether most views have a narrow line that is brighter than air, beside a dark one.

    Line integrals may have any offset, and NaN for gaps.
    """
    views = some_views(sinogram)
    if views.shape[1] < 4 * _FRINGE:
        return False
    ends = views[:, :_FRINGE], views[:, -_FRINGE:]
    air = min(ends, key=lambda end: float(median(end)))
    noise = deviation(np.diff(air, 2)) / 6**0.5  # across channels, so with their uneven gains
    views = np.nan_to_num(views - median(air, 1)[:, None])
    bright = np.minimum(ndimage.grey_closing(views, (1, _FRINGE)), 0) - views
    dark = ndimage.maximum_filter1d(views, 2 * _FRINGE + 1)
    fringes = np.minimum(bright, 2 * dark).max(1)
    return bool(np.median(fringes) > max(_PLAIN * noise, _STRONG * np.median(views.max(1))))
