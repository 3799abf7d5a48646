"""Work in a process of its own, for its time and its peak memory."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

# A child's peak counts the memory of whoever started it, so a small process stands between.
_WATCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
try:
    cap = None if sys.argv[1] == "inf" else float(sys.argv[1])
    status = subprocess.call(sys.argv[2:], stdout=subprocess.DEVNULL, timeout=cap)
except subprocess.TimeoutExpired:
    status = 0
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def run_python(
    *arguments: object, cap: float = math.inf, **environment: str
) -> tuple[float, float]:
    """Seconds from start to exit, and the peak resident memory in GiB."""
    line = [sys.executable, "-S", "-c", _WATCHER, str(cap), sys.executable, *map(str, arguments)]
    seconds, peak = map(float, subprocess.check_output(line, env=os.environ | environment).split())
    if seconds >= cap:
        raise subprocess.TimeoutExpired(line, cap)
    return seconds, peak / 2 ** (30 if sys.platform == "darwin" else 20)


def run_method(
    scratch: Path, function: str, limit: float = math.inf, /, **arguments: Any
) -> tuple[np.ndarray, dict[str, Any]]:
    """A function of `methods.py`: its image, and its figures with `peak_gib`."""
    request = json.dumps(arguments, default=str)
    _, peak = run_python(
        Path(__file__).with_name("methods.py"), function, request, scratch, cap=limit
    )
    figures = json.loads((scratch / "figures.json").read_text())
    return np.load(scratch / "image.npy"), figures | {"peak_gib": peak}
