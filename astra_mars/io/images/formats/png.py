"""8-bit pictures through a window. The slices of a stack lie side by side."""

import math
from pathlib import Path

import numpy as np

from ....core.result import to_hu
from ....intensities import auto_window
from ..labelled import SOFTWARE, Labelled

MAX_PIXELS = 2**26


def write(image: Labelled, path: Path) -> None:
    from PIL import Image, PngImagePlugin

    level, width = image.window or auto_window(
        np.stack([values[::2, ::2] for values in image]), image.water
    )
    across = math.ceil(math.sqrt(len(image)))
    rows, columns = image.geometry.size
    sheet = Image.new("L", (across * columns, math.ceil(len(image) / across) * rows))
    for index, values in enumerate(image):
        shade = np.nan_to_num((to_hu(values, image.water) - level) / width + 0.5).clip(0, 1)
        tile = Image.fromarray(np.rint(255 * shade).astype(np.uint8))
        sheet.paste(tile, (index % across * columns, index // across * rows))
    text = PngImagePlugin.PngInfo()
    text.add_text("Software", SOFTWARE)
    text.add_text("Comment", f"level {level:g} HU, width {width:g} HU")
    sheet.save(path, "PNG", pnginfo=text)
