"""An axis that is not quite upright, and so lies at another channel in each detector row."""

from collections.abc import Mapping

import numpy as np

LEAST = 0.25  # channels from the first row to the last; less is not seen
_SIGMAS = 5.0


def fit_tilt(axes: Mapping[int, float]) -> tuple[float, float] | None:
    """The axis in row 0 and its change a row, from that in some rows; None if it stays put."""
    if len(axes) < 4:
        return None
    rows, found = np.array(list(axes)), np.array(list(axes.values()))
    i, j = np.triu_indices(len(rows), 1)
    slope = np.median((found[j] - found[i]) / (rows[j] - rows[i]))  # a row may be far out
    start = np.median(found - slope * rows)
    misses = np.sort(np.abs(found - start - slope * rows))
    scatter = max(1.5 * np.sqrt(np.mean(misses[: -1 if len(rows) > 5 else None] ** 2)), 0.02)
    plain = abs(slope) * np.std(rows) * np.sqrt(len(rows) - 2) > _SIGMAS * scatter
    return (float(start), float(slope)) if plain and abs(slope) * np.ptp(rows) > 2 * LEAST else None
