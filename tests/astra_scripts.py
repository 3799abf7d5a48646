"""What an ASTRA user's script does, and a count of the objects that ASTRA holds."""

import contextlib
import io
import re

import astra
import numpy as np
from phantoms import disc_image, scanner, turn

import astra_mars as am

GRID = astra.create_vol_geom(32, 40, -40, 40, -32, 32)
PARALLEL = astra.create_proj_geom("parallel", 2.2, 48, turn(48, 180, 1))
FAN = astra.create_proj_geom("fanflat", 4.0, 56, turn(60, start=1), 120, 120)
TRUTH = disc_image(scanner(size=(32, 40), pixel=2.0))


def astra_objects():
    """The ids of all of ASTRA's 2D objects."""
    with contextlib.redirect_stdout(io.StringIO()) as text:
        for module in (astra.data2d, astra.projector, astra.matrix, astra.algorithm):
            module.info()
    return {int(found) for found in re.findall(r"^(\d+)\s", text.getvalue(), re.MULTILINE)}


def error(image, truth=TRUTH):
    return float(np.linalg.norm(image - truth) / np.linalg.norm(truth))


class Script:
    """A projector, noisy line integrals made with it, and an empty reconstruction."""

    def __init__(self, kernel="line_fanflat", rays=FAN, grid=GRID, truth=TRUTH, dose=3e4, **extra):
        am.register()
        self.rays, self.grid = rays, grid
        config = {"type": kernel, "ProjectionGeometry": rays, "VolumeGeometry": grid}
        self.projector = astra.projector.create(config | extra)
        self.data, self.clean = astra.create_sino(truth, self.projector)
        counts = np.random.default_rng(0).poisson(dose * np.exp(-self.clean))
        self.sinogram = np.float32(np.log(dose / np.maximum(counts, 1)))
        astra.data2d.store(self.data, self.sinogram)
        self.volume = astra.data2d.create("-vol", grid, 0)

    def create(self, name="PWLS-MARS", ids=(), **options):
        config = astra.astra_dict(name)
        config["ProjectorId"] = self.projector
        config["ProjectionDataId"] = self.data
        config["ReconstructionDataId"] = self.volume
        config["option"] = options
        config.update(ids)
        return astra.algorithm.create({k: v for k, v in config.items() if v is not None})

    def run(self, name="PWLS-MARS", runs=(8,), start=0, ids=(), **options):
        """The image; `plugin` is then the object that made it."""
        astra.data2d.store(self.volume, start)
        algorithm = self.create(name, ids, **options)
        for iterations in runs:
            astra.algorithm.run(algorithm, iterations)
        if name.startswith(("PWLS", "FBP-FAN")):
            self.plugin = astra.algorithm.get_plugin_object(algorithm)
        astra.algorithm.delete(algorithm)
        return astra.data2d.get(self.volume)

    def on_rays(self, values):
        return astra.data2d.create("-sino", self.rays, np.float32(values))
