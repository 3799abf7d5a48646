"""Figures of results and models. Each is a Matplotlib `Figure` that pyplot knows nothing of."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .core.corrections import in_words
from .core.geometry import MILLIMETRES
from .core.result import Reconstruction, to_hu
from .core.scan import WATER, Scan, usual_water
from .intensities import Window, auto_window, like_water, typical

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .calibration.outcome import Alignment
    from .model import Model

__all__ = ["compare", "report", "residuals", "transforms"]

_PANEL = 4.0  # inches


def compare(
    images: Mapping[str, np.ndarray],
    *,
    water: float = WATER,
    window: Window | None = None,
    zoom: tuple[slice, slice] | None = None,
) -> "Figure":
    """Attenuation images side by side under their titles, through one window.

    `zoom` is the rows and columns of a region that a second row shows enlarged.
    """
    from matplotlib.patches import Rectangle

    window = window or auto_window(np.asarray(list(images.values())[-1]), water)
    figure = _figure(len(images), 2.1 if zoom else 1.1, facecolor="black")
    grid = figure.subplots(2 if zoom else 1, len(images), squeeze=False)
    for column, (title, image) in zip(grid.T, images.items(), strict=True):
        hu = to_hu(np.asarray(image), water)
        _show(column[0], hu, window)
        column[0].set_title(title, color="white", fontsize=15, parse_math=False)
        if zoom:
            rows, columns = (range(n)[part] for n, part in zip(hu.shape, zoom, strict=True))
            corner = columns.start - 0.5, rows.start - 0.5
            column[0].add_patch(Rectangle(corner, len(columns), len(rows), fill=False, ec="gold"))
            _show(column[1], hu[zoom], window)
    return figure


def report(
    scan: Scan,
    result: Reconstruction,
    fbp: np.ndarray,
    projection: np.ndarray | None,
    *,
    window: Window | None = None,
    cuts: Sequence[np.ndarray] = (),
    step: int = 1,
    hu: bool | None = None,
    alignment: "Alignment | None" = None,
) -> "Figure":
    """One slice's result beside its FBP image, the convergence, and the data residual.

    `projection` is the result's sinogram, from `Reconstructor.project`, or None. For a volume,
    `cuts` are the planes through its middle row and middle column, from every `step`-th slice.
    The images are in `hu` if a `window` or water's attenuation is given, or they show a patient.
    An `alignment` adds each view's shifts, and its misfit before and after.
    """
    water, geometry = result.settings["water"], result.geometry
    if hu is None:
        hu = bool(window or scan.water) or water != usual_water(geometry) or _clinical(result)
    level, width = window or auto_window(result.image, water, hu)
    # A scan in pixels often names no unit, and per pixel is true of any pixel that is 1 wide.
    unit = "pixel" if geometry.pixel == 1 else geometry.length_unit
    label = f"HU, with water at {water:.3g}" if hu else f"attenuation per {unit}"
    if not hu:
        level, width = water * (1 + level / 1000), water * width / 1000

    def values(image: np.ndarray) -> np.ndarray:
        return to_hu(image, water) if hu else image

    spacing = step * (geometry.spacing or geometry.pixel) / geometry.pixel
    tall = [np.clip(3.3 * spacing * len(cut) / cut.shape[1], 0.6, 3) for cut in cuts[:1]]
    heights = (3, *tall, *[2] * (alignment is not None), 2)
    figure = _figure(2.8, sum(heights) / 2)
    grid = figure.subplots(len(heights), 2, height_ratios=heights)
    (left, right), (curve, misfit) = grid[0], grid[-1]
    if alignment is not None:
        _alignment(grid[-2][0], grid[-2][1], alignment)
    planes = ("row", spacing), ("column", spacing / geometry.aspect)
    for axes, cut, (line, aspect) in zip(grid[1], cuts, planes, strict=False):
        _show(axes, values(cut), (level, width), aspect, origin="lower")
        axes.set_title(f"Through the middle {line} of each slice")
    method = str(result.settings.get("method", "result")).upper()
    if method == "MARS" or result.settings.get("refine"):
        method += ", refined" if result.settings.get("refine") else ", not refined"
    for axes, title, image in ((left, "FBP", fbp), (right, method, result.image)):
        shown = _show(axes, values(image), (level, width), geometry.aspect)
        axes.set_title(title)
    figure.colorbar(shown, ax=right, shrink=0.8, label=label)
    notes = [f"Corrected: {in_words(result.corrections)}"] if result.corrections else []
    notes += [f"Validation: {result.validation}"] if result.validation else []
    notes += [f"A{alignment.describe()[1:]}"] if alignment else []
    figure.supxlabel("\n".join(textwrap.fill(note, 130) for note in notes), fontsize=10)
    _convergence(curve, result)

    if projection is None:
        misfit.set_axis_off()
        misfit.text(0.5, 0.5, "No residual: no one row\nsees this slice alone", ha="center")
        return figure
    residual = np.ma.array(scan.line_integrals() - projection, mask=~scan.usable())
    limit = float(np.percentile(np.abs(residual.compressed()), 99)) or 1.0
    shown = misfit.imshow(residual, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    rms = math.sqrt(np.mean(residual**2))
    misfit.set(title=f"Data residual, RMS {rms:.3g}", xlabel="channel", ylabel="view")
    misfit.set_facecolor("black")  # readings with no weight
    figure.colorbar(shown, ax=misfit, label="line integral, measured minus projected")
    return figure


def transforms(model: "Model") -> "Figure":
    """Each layer's filters as tiles, every tile stretched to its own range.

    The slices of a box lie side by side.
    """
    down, length = model.box[-2], model.transforms.shape[1]
    figure, panels = _panels(model.layers)
    for layer, (axes, rows) in enumerate(zip(panels, model.transforms, strict=True), 1):
        boxes = (rows / np.abs(rows).max(1, keepdims=True)).reshape(length, -1, *model.box[-2:])
        tiles = boxes.swapaxes(1, 2).reshape(length // down, down, down, -1)
        framed = np.pad(tiles, [(0, 0), (0, 0), (0, 1), (0, 1)], constant_values=np.nan)
        sheet = framed.swapaxes(1, 2).reshape(len(tiles) * (down + 1), -1)[:-1, :-1]
        shown = _show(axes, sheet, (0, 2), interpolation="nearest")
        shown.set_cmap(shown.cmap.with_extremes(bad="steelblue"))
        axes.set_title(f"Layer {layer}")
    return figure


def residuals(model: "Model", image: Any, *, water: float = WATER) -> "Figure":
    """What each layer is given of an attenuation image: all of it, and then what is left."""
    figure, panels = _panels(model.layers)
    layers = model.residual_images(np.asarray(image), water=water)
    for layer, (axes, values) in enumerate(zip(panels, layers, strict=True), 1):
        low, high = np.percentile(values, [0.5, 99.5])
        shown = _show(axes, values, ((low + high) / 2, high - low or 1.0))
        axes.set_title(f"Layer {layer}")
        figure.colorbar(shown, ax=axes, shrink=0.7)
    return figure


def _clinical(result: Reconstruction) -> bool:
    """Whether it is mostly like water, and as wide as a limb or a body."""
    geometry = result.geometry
    width = max(geometry.extent) * MILLIMETRES.get(geometry.length_unit, 0)
    # Lengths that were never given are 1 a pixel, whatever a file calls them.
    known = geometry.beam != "parallel" or geometry.pitch != 1
    return known and 100 < width < 1000 and like_water(typical(result.image), usual_water(geometry))


def _alignment(shifts: "Axes", misfit: "Axes", alignment: "Alignment") -> None:
    shifts.plot(
        alignment.shifts, ".-", markersize=3, label=["along the channels", "along the rows"]
    )
    shifts.set(title="Fitted shifts", xlabel="view", ylabel="detector pixels")
    shifts.legend()
    misfit.plot(100 * np.c_[alignment.before, alignment.after], label=["as given", "aligned"])
    misfit.set(title="Misfit of a coarse image", xlabel="view", ylabel="% of the readings", ylim=0)
    misfit.legend()


def _convergence(axes: "Axes", result: Reconstruction) -> None:
    if not result.history:
        text = "An earlier run made this slice" if result.stopped == "resumed" else "No iterations"
        axes.text(0.5, 0.5, text, ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    iteration, cost, change, seconds = np.array(result.history).T
    axes.plot(iteration, cost, ".-", markersize=3)
    axes.set(xlabel="iteration", title=f"Stopped after {seconds[-1]:.1f} s: {result.stopped}")
    axes.set_ylabel("cost", color="C0")
    if (change > 0).any():
        twin = axes.twinx()
        twin.semilogy(iteration, change, ".-", color="C1", markersize=3)
        twin.set_ylabel("relative change of the image", color="C1")


def _figure(across: float, down: float, **style: Any) -> "Figure":
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    layout = ConstrainedLayoutEngine(h_pad=0.12, w_pad=0.08)
    return Figure((_PANEL * across, _PANEL * down), dpi=110, layout=layout, **style)


def _panels(count: int) -> tuple["Figure", list["Axes"]]:
    down = math.ceil(count / 5)
    across = math.ceil(count / down)
    figure = _figure(across, 1.08 * down)
    return figure, [figure.add_subplot(down, across, k + 1) for k in range(count)]


def _show(axes: "Axes", values: np.ndarray, window: Window, aspect: float = 1, **style: Any) -> Any:
    level, width = window
    axes.set_axis_off()
    low, high = level - width / 2, level + width / 2
    return axes.imshow(values, cmap="gray", vmin=low, vmax=high, aspect=aspect, **style)
