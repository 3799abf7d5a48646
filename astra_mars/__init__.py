"""Low-dose CT reconstruction with a learned prior."""

from .errors import Cancelled, InputError, MarsError, MarsWarning
from .geometry import Geometry
from .io.scans import load_scan
from .result import Reconstruction
from .scan import Scan
from .version import __version__

__all__ = [
    "Cancelled",
    "Geometry",
    "InputError",
    "MarsError",
    "MarsWarning",
    "Reconstruction",
    "Scan",
    "__version__",
    "load_scan",
]
