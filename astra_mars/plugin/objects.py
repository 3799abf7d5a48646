"""The user's ASTRA objects, read by id. Nothing here changes or deletes them."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import astra
import numpy as np
from astra.log import AstraError

from .. import checks
from ..core.geometry import Geometry
from ..core.options import DEFAULTS, KERNELS
from ..core.scan import Scan
from ..errors import InputError, MarsWarning
from ..projectors import make_operator
from ..projectors.matrix.packing import fits
from ..projectors.orbit import find_orbit
from ..projectors.rays import Rays, owned
from .rows import one_row_a_slice

Given = Mapping[str, Any]  # the parsed ids and options


def data_module(given: Given) -> Any:
    """`astra.data3d` if the projection data are 3D, and otherwise `astra.data2d`."""
    with contextlib.suppress(AstraError, InputError):
        astra.data3d.get_geometry(_identifier("ProjectionDataId", given.get("ProjectionDataId")))
        return astra.data3d
    return astra.data2d


def read_array(given: Given, name: str, like: str) -> Any:
    """A copy of the data object that option `name` points to, or None if there is none.

    It must have the shape of the one that `like` points to.
    """
    if name not in given:
        return None
    _geometry_of(given, name)
    shape = _shape(_geometry_of(given, like))
    try:
        array = data_module(given).get(int(given[name]))
    except ValueError:  # ASTRA has no host pointer to copy from
        raise InputError(
            f"{name}: expected data in host memory, got a link to a GPU array; link a NumPy array"
        ) from None
    if array.shape != shape:
        raise InputError(f"{name}: expected data of shape {shape}, got {array.shape}")
    return array


def read_scan(given: Given) -> Scan:
    """The geometry, line integrals and weights as they are now."""
    rays, grid = _read_dicts(given)
    sinogram, incident, weights, mask = (
        read_array(given, name, "ProjectionDataId")
        for name in ("ProjectionDataId", "IncidentId", "WeightsId", "SinogramMaskId")
    )
    if incident is not None and "Incident" in given:
        raise InputError("expected either Incident or IncidentId, got both")
    incident = given.get("Incident", incident)
    sigma = checks.number("ElectronicSigma", given.get("ElectronicSigma", 0), 0)
    if sigma and incident is None:
        raise InputError("ElectronicSigma: it is in counts, so give Incident too")
    if mask is not None:
        weights = np.where(mask != 0, 1 if weights is None else weights, 0)
    readings = {"sinogram": sinogram, "incident": incident, "weights": weights}
    if rays["type"] == "sparse_matrix":
        return Scan(_nominal(rays, grid), **readings, electronic_sigma=sigma)
    rays, grid, readings = one_row_a_slice(rays, grid, readings)
    return Scan.from_astra(rays, grid, **readings, electronic_sigma=sigma)


def matrix_id(given: Given) -> int | None:
    """The matrix of a `sparse_matrix` geometry."""
    return _geometry_of(given, "ProjectionDataId").get("MatrixID")


def projector_settings(given: Given, geometry: Geometry, others: Given) -> dict[str, Any]:
    """The options of a `Reconstructor` that make it project as the user's projector does.

    If its matrix is too large to store, the Fourier projector takes its place where it can.
    """
    if (matrix := matrix_id(given)) is not None:
        return {"operator": _look_up("MatrixID", matrix, astra.matrix.get, "a sparse matrix")}
    if not has_projector(given) or others.get("operator") == "fourier":
        return {}
    if is_cuda(given):
        return {"device": "cuda"}
    projector = int(given["ProjectorId"])
    kernel = _find_kernel(projector, geometry) if geometry.aspect == 1 else None
    traced = Rays(geometry.in_pixels(), kernel or DEFAULTS["kernel"], 1)
    bound = others.keys() & {"operator", "rays"} or others.get("paper")
    bound = bound or others.get("solver") == "lalm" or not find_orbit(geometry)
    if not bound and not fits(traced, DEFAULTS["memory"] * 2**30, cached=True):
        return {"device": "cpu"}
    if kernel is None:
        return {"operator": _as_matrix(projector, geometry)}
    return {"device": "cpu", "kernel": kernel, "rays": 1}


def check_projector(given: Given, geometry: Geometry) -> None:
    """Warn of a projector that does not match the geometry of the data objects."""
    if not has_projector(given) or is_cuda(given) or matrix_id(given) is not None:
        return
    projector = int(given["ProjectorId"])
    dicts = astra.projector.projection_geometry, astra.projector.volume_geometry
    try:
        theirs = Geometry.from_astra(*(read(projector) for read in dicts))
    except InputError:
        theirs = None
    if theirs is None or not _same_rays(theirs, geometry):
        message = (
            "ProjectorId: the projector's angles, detector or volume are not those of the data; "
            "make the projector and both data objects from the same geometries"
        )
    elif geometry.aspect != 1 and not _is_accurate(projector, geometry):
        message = (
            "ProjectorId: this kernel of ASTRA's is wrong for pixels that are not square; leave "
            "ProjectorId out, unless the sinogram was simulated with the same projector"
        )
    else:
        return
    warnings.warn(message, MarsWarning, stacklevel=2)


def _same_rays(one: Geometry, other: Geometry) -> bool:
    ends, near = np.array([0, one.channels - 1]), 0.05 * one.pixel
    grids = [(*g.extent, *g.centre) for g in (one, other)]
    lines = [g.ray_lines(ends) for g in (one, other)]
    turned = np.abs(lines[0][0] - lines[1][0]).max() * max(one.extent)
    return bool(max(turned, np.abs(lines[0][1] - lines[1][1]).max(), np.ptp(grids, 0).max()) < near)


def _is_accurate(projector: int, geometry: Geometry) -> bool:
    """Whether it projects a smooth spot as ours does."""
    rows, columns = np.meshgrid(*(np.linspace(-1, 1, n) for n in geometry.size), indexing="ij")
    spot = np.exp(-20 * ((rows - 0.3) ** 2 + (columns - 0.2) ** 2), dtype=np.float32)
    ours = make_operator(geometry, "astra").forward(spot)
    return bool(np.std(_project(projector, spot, geometry.shape) - ours) < 0.03 * np.std(ours))


def has_projector(given: Given) -> bool:
    """Whether a 2D one is given. A 3D one is always `cuda3d`, and is only checked."""
    if "ProjectorId" in given and data_module(given) is astra.data3d:
        _look_up("ProjectorId", given["ProjectorId"], astra.projector3d.is_cuda, "a 3D projector")
        return False
    return "ProjectorId" in given


def is_cuda(given: Given) -> bool:
    return has_projector(given) and _look_up(
        "ProjectorId", given["ProjectorId"], astra.projector.is_cuda, "a 2D projector"
    )


def _identifier(name: str, value: Any) -> int:
    return checks.integer(name, value, 0, 2**31 - 1)


def _look_up(name: str, value: Any, read: Callable[[int], Any], expected: str) -> Any:
    identifier = _identifier(name, value)
    with contextlib.suppress(AstraError):
        return read(identifier)
    raise InputError(f"{name}: expected the id of {expected}, got {identifier}, which is not one")


def _geometry_of(given: Given, name: str) -> dict[str, Any]:
    module = data_module(given)
    expected = f"a {module.__name__.rpartition('.')[2]} object"
    if name not in given:
        raise InputError(f"{name}: expected the id of {expected}, got none")
    return _look_up(name, given[name], module.get_geometry, expected)


def _shape(geom: dict[str, Any]) -> tuple[int, ...]:
    if geom.get("type") == "sparse_matrix":  # which `geom_size` does not know
        return np.size(geom["ProjectionAngles"]), geom["DetectorCount"]
    return tuple(astra.geom_size(geom))


def _read_dicts(given: Given) -> tuple[Any, Any]:
    names = "ProjectionDataId", "ReconstructionDataId"
    rays, grid = (_geometry_of(given, name) for name in names)
    if "GridColCount" in rays or "GridColCount" not in grid:
        raise InputError(f"expected '-sino' data in {names[0]} and '-vol' data in {names[1]}")
    if has_projector(given) and not is_cuda(given):  # CUDA takes its geometry from the data
        for name in names:
            if not astra.data2d_c.check_compatible(int(given[name]), int(given["ProjectorId"])):
                raise InputError(f"{name}: expected the projector's geometry, got another")
    return rays, grid


def _nominal(rays: dict[str, Any], grid: dict[str, Any]) -> Geometry:
    """A matrix places the rays itself, so any valid scanner of the same shape serves."""
    angles = np.mod(rays["ProjectionAngles"], 2 * np.pi)
    if not np.ptp(angles):  # ASTRA does not use them, so they may be dummies
        angles = np.linspace(0, 2 * np.pi, np.size(angles), endpoint=False)
    size, channels = (grid["GridRowCount"], grid["GridColCount"]), rays["DetectorCount"]
    width = grid["options"]["WindowMaxX"] - grid["options"]["WindowMinX"]
    return Geometry(
        beam="parallel",
        angles=angles,
        channels=channels,
        pitch=width / channels,
        size=size,
        pixel=width / size[1],
    )


def _project(projector: int, image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    return astra.projector.direct_FP(projector, image, out=np.zeros(shape, np.float32))


def _find_kernel(projector: int, geometry: Geometry) -> str | None:
    """ASTRA does not tell a projector's type, so see which kernel projects noise as it does."""
    noise = np.random.default_rng(0).standard_normal(geometry.size, np.float32)
    views = np.argsort(-np.abs(np.sin(2 * geometry.angles) - 0.1))[:3]  # kernels differ obliquely
    wanted = _project(projector, noise, geometry.shape)[views] / geometry.pixel
    errors = {}
    for kernel in KERNELS:
        with contextlib.suppress(InputError):  # no such kernel for this geometry
            rays = Rays(geometry, kernel, 1)
            with owned(astra.projector, rays.create_projector(views)) as candidate:
                errors[kernel] = np.std(_project(candidate, noise, wanted.shape) - wanted)
    best = min(errors, key=errors.__getitem__)
    return best if errors[best] <= 0.02 * np.std(wanted) else None


def _as_matrix(projector: int, geometry: Geometry) -> Any:
    from scipy.sparse.linalg import LinearOperator

    size, shape = geometry.size, geometry.shape

    def forward(image: np.ndarray) -> np.ndarray:
        return _project(projector, np.array(image, np.float32).reshape(size), shape)

    def adjoint(sinogram: np.ndarray) -> np.ndarray:
        source, out = np.array(sinogram, np.float32).reshape(shape), np.zeros(size, np.float32)
        return astra.projector.direct_BP(projector, source, out=out)

    return LinearOperator((math.prod(shape), math.prod(size)), forward, adjoint, dtype=np.float32)
