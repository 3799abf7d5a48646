"""Low-dose CT reconstruction with a learned prior."""

from .calibration.alignment import align
from .calibration.centre_of_rotation import find_axis
from .core.geometry import Geometry
from .core.result import Reconstruction
from .core.scan import Scan
from .errors import Cancelled, InputError, MarsError, MarsWarning
from .io.images.load import load_images
from .io.images.save import save_image
from .io.scans import load_scan
from .model import Model, load_model
from .plugin import register
from .priors import Penalty
from .reconstructor import Reconstructor, reconstruct
from .simulation.simulate import simulate
from .training.learn import learn, learn_refiner
from .version import __version__
from .volume import reconstruct_volume

__all__ = [
    "Cancelled",
    "Geometry",
    "InputError",
    "MarsError",
    "MarsWarning",
    "Model",
    "Penalty",
    "Reconstruction",
    "Reconstructor",
    "Scan",
    "__version__",
    "align",
    "find_axis",
    "learn",
    "learn_refiner",
    "load_images",
    "load_model",
    "load_scan",
    "reconstruct",
    "reconstruct_volume",
    "register",
    "save_image",
    "simulate",
]
