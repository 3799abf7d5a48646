"""The paper's kinds of picture. Every reconstruction in them is from the scan alone."""

import numpy as np
from common import WATER

import astra_mars as am
from astra_mars import plots

from .published import MODELS
from .study import Study

SHOWN = ("fbp", "ep", "st", "mars5", "default")
WINDOW = (0, 400)  # the paper's 800 to 1200 in shifted HU, as level and width
ERROR_WINDOW = (50, 100)


def of_case(study: Study) -> None:
    """The images with a zoomed region, their errors, and each layer's residual."""
    case, truth = study.case, study.case.image("truth")
    results = {method.upper(): study.result(method).image for method in SHOWN}
    images = {f"{name}: {case.rmse(image):.1f} HU": image for name, image in results.items()}
    # `compare` shows HU, in which water plus an error is that error.
    errors = {
        title: WATER + np.abs(image - truth) * case.reference["roi"]
        for title, image in images.items()
    }
    rows, columns = (slice(3 * n // 8, 5 * n // 8) for n in truth.shape)
    figures = {
        "images": plots.compare(images | {"Reference": truth}, window=WINDOW, zoom=(rows, columns)),
        "errors": plots.compare(errors, window=ERROR_WINDOW, zoom=(rows, columns)),
        "residuals": plots.residuals(am.load_model("mars5"), results["MARS5"]),
    }
    figures["errors"].supxlabel("Absolute error, from 0 (black) to 100 HU (white)", color="white")
    for name, figure in figures.items():
        figure.savefig(study.output / f"{case.name}_{name}.png")


def of_models(study: Study) -> None:
    """Each model's filters as tiles."""
    for name in MODELS:
        plots.transforms(am.load_model(name)).savefig(study.output / f"transforms_{name}.png")
