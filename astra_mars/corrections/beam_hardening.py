"""Beam hardening: thick parts read too little. `y + c y^2` makes line integrals add up again."""

import numpy as np

from ..core.scan import Scan


def straightened(scan: Scan, coefficient: float) -> Scan:
    """The scan with each line integral `y` above 0 as `y + coefficient y^2`."""
    extra = np.float32(coefficient) * np.maximum(scan.line_integrals(), 0) ** 2
    if scan.counts is None:
        return scan.replace(sinogram=scan.readings + extra)
    return scan.replace(counts=scan.counts * np.exp(-extra))
