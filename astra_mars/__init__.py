"""Low-dose CT reconstruction with a learned prior."""

from .errors import Cancelled, InputError, MarsError, MarsWarning
from .geometry import Geometry
from .io.images.load import load_images
from .io.images.save import save_image
from .io.scans import load_scan
from .learning import learn
from .model import Model, load_model
from .plugin import register
from .reconstruction import Reconstructor, reconstruct
from .result import Reconstruction
from .scan import Scan
from .simulation import simulate
from .version import __version__
from .volume import reconstruct_volume

__all__ = [
    "Cancelled",
    "Geometry",
    "InputError",
    "MarsError",
    "MarsWarning",
    "Model",
    "Reconstruction",
    "Reconstructor",
    "Scan",
    "__version__",
    "learn",
    "load_images",
    "load_model",
    "load_scan",
    "reconstruct",
    "reconstruct_volume",
    "register",
    "save_image",
    "simulate",
]
