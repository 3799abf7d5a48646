"""8-bit pictures through a window. The slices of a stack lie side by side."""

import math
from pathlib import Path

import numpy as np

from ....core.result import to_hu
from ..labelled import SOFTWARE, Labelled, Window
from ..units import typical

MAX_PIXELS = 2**26
SOFT_TISSUE = (40.0, 400.0)


def like_water(attenuation: float, water: float) -> bool:
    return 0.85 < attenuation / water < 1.15


def auto_window(image: np.ndarray, water: float, tissue: bool = True) -> Window:
    """Soft `tissue` for an object that is mostly like water, and otherwise its whole range."""
    rim = min(image.shape[-2:]) // 32  # an object wider than the image piles up there
    inner = image[..., rim : -rim or None, rim : -rim or None]
    values = inner[np.isfinite(inner)]
    if not values.size or (like_water(level := typical(values), water) and tissue):
        return SOFT_TISSUE
    low, high = np.percentile(values, [0.5, 99.9]).astype(float)
    high = min(high, 4 * level)  # a little metal must not darken all else
    if high <= low:
        low, high = float(values.min()), float(values.max())
    return 1000 * ((low + high) / 2 / water - 1), 1000 * (high - low) / water or 1.0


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
