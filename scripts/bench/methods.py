"""One reconstruction, run by `apart.py`. Each imports only its own library, as memory counts."""

import itertools
import json
import math
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

Outcome = tuple[np.ndarray, dict[str, Any]]


def ours(scan: str, **options: Any) -> Outcome:
    import astra_mars as am

    loaded, start = am.load_scan(scan), time.perf_counter()
    result = am.reconstruct(loaded, device="cpu", **options)
    return result.image, {
        "seconds": time.perf_counter() - start,
        "ends": [step.seconds for step in result.history],
        "operator": result.settings["operator"],
    }


def astra_best(arrays: str, name: str, stride: int, cap: float, **option: Any) -> Outcome:
    """ASTRA's algorithm at its least error, which is checked every `stride` iterations."""
    import astra

    given = dict(np.load(arrays))
    sinogram, truth, roi = given["sinogram"], given["truth"], given["roi"]
    y, x = np.multiply(truth.shape, given["pixel"] / 2)
    grid = astra.create_vol_geom(*truth.shape, -x, x, -y, y)
    detector = float(given["pitch"]), sinogram.shape[1], given["angles"]
    if "distances" in given:
        near, far = map(float, given["distances"])
        kernel = "line_fanflat"
        rays = astra.create_proj_geom("fanflat", *detector, near, far - near)
    else:
        kernel, rays = "line", astra.create_proj_geom("parallel", *detector)
    config = astra.astra_dict(name) | {
        "ProjectorId": astra.create_projector(kernel, rays, grid),
        "ProjectionDataId": astra.data2d.create("-sino", rays, sinogram),
        "ReconstructionDataId": astra.data2d.create("-vol", grid, 0),
        "option": option,
    }
    algorithm, seconds, least = astra.algorithm.create(config), 0.0, math.inf
    for iterations in itertools.count(stride, stride):
        start = time.perf_counter()
        astra.algorithm.run(algorithm, stride)
        seconds += time.perf_counter() - start
        image = astra.data2d.get(config["ReconstructionDataId"]).clip(0)
        error = float(np.linalg.norm((image - truth)[roi]))
        if error < least:
            least, best, figures = error, image, {"seconds": seconds, "iterations": iterations}
        turned = error > 1.02 * least or iterations >= 1.25 * figures["iterations"] + 3 * stride
        if turned or seconds > cap:
            break
    return best, figures | {"capped": not turned}


def svmbir_once(arrays: str, **options: Any) -> Outcome:
    import svmbir

    given = dict(np.load(arrays))
    first = -np.pi / 2  # its views turn the other way, from a side that depends on the beam
    if "distances" in given:
        first, (near, far) = np.pi / 2, map(float, given["distances"])
        options.update(geometry="fan-flat", dist_source_detector=far, magnification=far / near)
    truth, rows = given["truth"], given["sinogram"].reshape(-1, *given["sinogram"].shape[-2:])
    start = time.perf_counter()
    volume = svmbir.recon(
        rows.swapaxes(0, 1),
        first - given["angles"],
        num_rows=truth.shape[-2],
        num_cols=truth.shape[-1],
        center_offset=-float(given["offset"]),
        delta_channel=float(given["pitch"]),
        delta_pixel=float(given["pixel"]),
        # By default it leaves out the corners, which are scored and may hold some of the object.
        roi_radius=float(given["pixel"] * np.hypot(*truth.shape[-2:]) / 2),
        verbose=0,
        **options,
    )
    return volume.reshape(truth.shape), {"seconds": time.perf_counter() - start}


def mbirjax_once(arrays: str, weight_type: str | None = None, **parameters: Any) -> Outcome:
    """A circular cone beam with square cells, on the truth's grid."""
    import mbirjax

    given = dict(np.load(arrays))
    (near, far), pitch, pixel = map(float, given["distances"]), given["pitch"], given["pixel"]
    sinogram, (slices, *plane) = given["sinogram"].swapaxes(0, 1), given["truth"].shape
    # It gets every slice that a ray crosses, as the object may be taller than the truth.
    crossed = sinogram.shape[1] * pitch / pixel * (near + pixel * np.hypot(*plane) / 2) / far
    more = max(0, math.ceil((crossed - slices) / 2))
    start = time.perf_counter()
    model = mbirjax.ConeBeamModel(sinogram.shape, given["angles"].astype(np.float32), far, near)
    model.set_params(
        delta_det_row=float(pitch),
        delta_det_channel=float(pitch),
        det_channel_offset=-float(given["offset"] * pitch),
        delta_voxel=float(pixel),
        recon_shape=(*plane, slices + 2 * more),
        use_ror_mask=False,  # the corners are scored too
        **parameters,
    )
    weights = mbirjax.gen_weights(sinogram, weight_type) if weight_type else None
    volume, _ = model.recon(sinogram, weights, logfile_path=f"{arrays}.log")
    volume = np.asarray(volume).transpose(2, 0, 1)[more : more + slices]
    return volume, {"seconds": time.perf_counter() - start}


if __name__ == "__main__":
    _, method, request, folder = sys.argv
    outcome = globals()[method](**json.loads(request))
    np.save(Path(folder, "image.npy"), outcome[0])
    Path(folder, "figures.json").write_text(json.dumps(outcome[1]))
