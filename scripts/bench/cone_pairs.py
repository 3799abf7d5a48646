"""Time one library's cone-beam projector pair and FDK, under any Python that has that library.

    python cone_pairs.py LIBRARY VIEWS ROWS CHANNELS SLICES SIDE NEAR

Voxels are unit cubes, and the panel, with cells of 2, is twice as far from the source as the axis.
It prints JSON, with the error on a ball to show that each library did the same work.
"""

import importlib.metadata
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

# Each gives a forward projection of (slices, y, x), and a back projection and maybe an FDK of
# (rows, views, channels).
Pair = tuple[Callable[[np.ndarray], np.ndarray], ...]


def ours(angles: np.ndarray, panel: tuple[int, int], size: tuple[int, ...], near: float) -> Pair:
    from astra_mars import Geometry
    from astra_mars.projectors.cone.cpu import ConeOperator
    from astra_mars.projectors.cone.fdk import FDK
    from astra_mars.runtime.threads import Workers

    cells = {"rows": panel[0], "channels": panel[1], "pitch": 2, "size": size, "pixel": 1}
    source = {"angles": angles, "source_to_axis": near, "source_to_detector": 2 * near}
    geometry, workers = Geometry(beam="cone", **cells, **source), Workers()
    operator = ConeOperator(geometry, workers)
    return (
        operator.forward,
        operator.adjoint,
        lambda readings: FDK(geometry, workers)(readings, np.inf),
    )


def mbirjax(angles: np.ndarray, panel: tuple[int, int], size: tuple[int, ...], near: float) -> Pair:
    from mbirjax import ConeBeamModel

    model = ConeBeamModel((len(angles), *panel), angles.astype(np.float32), 2 * near, near)
    cells = {"delta_det_row": 2.0, "delta_det_channel": 2.0, "delta_voxel": 1.0}
    model.set_params(**cells, recon_shape=(*size[1:], size[0]), use_ror_mask=False, verbose=0)
    return (
        lambda volume: np.asarray(model.forward_project(volume.transpose(1, 2, 0))).swapaxes(0, 1),
        lambda readings: np.asarray(model.back_project(readings.swapaxes(0, 1))),
    )


def rtk(angles: np.ndarray, panel: tuple[int, int], size: tuple[int, ...], near: float) -> Pair:
    """Its matched pair, Joseph's. It turns about y, and holds (views, rows, channels)."""
    import itk
    from itk import RTK

    orbit, kind = RTK.ThreeDCircularProjectionGeometry.New(), itk.Image[itk.F, 3]
    for angle in np.degrees(angles):
        orbit.AddProjection(near, 2 * near, float(angle))

    def image(array: np.ndarray, step: float) -> Any:
        made = itk.image_from_array(np.ascontiguousarray(array.swapaxes(0, 1), np.float32))
        made.SetSpacing([step] * 3)
        made.SetOrigin([(1 - n) / 2 * step for n in array.swapaxes(0, 1).shape[::-1]])
        return made

    def run(template: Any, blank: Any, source: Any) -> np.ndarray:
        step = template.New()
        step.SetInput(0, blank)
        step.SetInput(1, source)
        step.SetGeometry(orbit)
        step.Update()
        return itk.array_from_image(step.GetOutput()).swapaxes(0, 1)

    there, back = (
        RTK.JosephForwardProjectionImageFilter[kind, kind],
        RTK.JosephBackProjectionImageFilter[kind, kind],
    )
    fdk = RTK.FDKConeBeamReconstructionFilter[kind]
    shape = panel[0], len(angles), panel[1]
    return (
        lambda volume: run(there, image(np.zeros(shape), 2), image(volume, 1)),
        lambda readings: run(back, image(np.zeros(size), 1), image(readings, 2)),
        lambda readings: run(fdk, image(np.zeros(size), 1), image(readings, 2)),
    )


LIBRARIES = {"astra-mars": ours, "mbirjax": mbirjax, "itk-rtk": rtk}


def measure(library: str, *numbers: float) -> dict[str, Any]:
    (views, rows, channels, slices, side), near = map(int, numbers[:5]), numbers[5]
    angles, size = np.arange(views) * 2 * np.pi / views, (slices, side, side)
    forward, back, *fdk = LIBRARIES[library](angles, (rows, channels), size, near)
    z, y, x, up, across = (np.arange(n) - (n - 1) / 2 for n in (*size, rows, channels))
    radius = 0.45 * min(size)
    away = np.sqrt(z[:, None, None] ** 2 + y[:, None] ** 2 + x**2)
    # The trace outside the ball keeps a projector from skipping any of the volume.
    ball = np.clip(radius - away + 0.5, 1e-6, 1).astype(np.float32)
    slope = (up[:, None] ** 2 + across**2) / near**2
    chords = 2 * np.sqrt(np.maximum(radius**2 - near**2 * slope / (1 + slope), 0))[:, None]
    back(readings := forward(ball))  # compiles
    figures = {"error": float(np.sqrt(np.mean((readings - chords) ** 2) / np.mean(chords**2)))}
    jobs = [("forward", forward, ball), ("back", back, readings)]
    for invert in fdk:
        exact = np.broadcast_to(chords, readings.shape).astype(np.float32)
        found, truth = invert(exact)[slices // 2], ball[slices // 2]  # the beam is not as tall
        figures["fdk_error"] = float(np.linalg.norm(found - truth) / np.linalg.norm(truth))
        jobs.append(("fdk", invert, exact))
    for name, project, given in jobs:
        began = time.perf_counter(), time.process_time()
        project(given)
        figures[f"{name}_seconds"] = time.perf_counter() - began[0]
        figures[f"{name}_core_seconds"] = time.process_time() - began[1]
    return figures


if __name__ == "__main__":
    name = sys.argv[1]
    try:
        version = importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        version = None
    found = version or name == "astra-mars"
    result = measure(name, *map(float, sys.argv[2:])) if found else {}
    print(json.dumps({"library": f"{name} {version or ''}".strip(), **result} if found else None))
