"""Figures and parameters from Yang, Long and Ravishankar's paper."""

from typing import Any

MODELS = ("st", "mars2", "mars3", "mars5", "mars7")
METHODS = ("fbp", "ep", *MODELS)

# For each method in turn. The row for L067, the tuning slice, is only in the paper's source.
RMSE = {
    "mayo_L109": (107.1, 33.5, 29.0, 28.1, 27.8, 27.6, 28.1),
    "mayo_L067": (175.9, 45.6, 40.4, 38.3, 38.1, 37.7, 38.2),
    "xcat_20": (63.5, 30.6, 28.0, 26.3, 26.5, 26.4, 26.5),
}
SSIM = {
    "mayo_L109": (0.343, 0.734, 0.716, 0.727, 0.731, 0.744, 0.753),
    "mayo_L067": (0.306, 0.746, 0.736, 0.749, 0.753, 0.762, 0.768),
    "xcat_20": (0.547, 0.887, 0.967, 0.971, 0.973, 0.974, 0.974),
}
# Seconds an iteration for each model in turn: Mayo data, MATLAB, 28 cores.
SECONDS = {"learning": (1.5, 2.8, 7.4, 9.3, 15.2), "reconstruction": (3.1, 3.4, 4.1, 5.0, 5.8)}

_XCAT: dict[str, dict[str, Any]] = {  # `paper=True` alone gives the parameters for Mayo
    "fbp": {"cutoff": 0.4},
    "ep": {"beta": 2**16},
    "st": {"beta": 2e5, "gamma": (20,)},
    "mars2": {"beta": 9e4, "gamma": (30, 10)},
    "mars3": {"beta": 9e4, "gamma": (25, 15, 10)},
    "mars5": {"beta": 9e4, "gamma": (25, 15, 10, 5, 1)},
    "mars7": {"beta": 6e4, "gamma": (30, 25, 20, 15, 10, 5, 1)},
}


def options(case: str, method: str) -> dict[str, Any]:
    """The options of `reconstruct` that give one of the paper's methods on one of its cases."""
    chosen = {"paper": True, "model" if method in MODELS else "method": method}
    return chosen | (_XCAT[method] if case.startswith("xcat") else {})
