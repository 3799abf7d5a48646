"""Small scans of discs, whose line integrals are known exactly, and writers for them."""

import h5py
import numpy as np
import tifffile

from astra_mars import Geometry
from astra_mars.core.geometry import FLAT

# x, y and radius as shares of the field of view's radius; attenuation times that radius
DISCS = [
    (0.05, -0.04, 0.7, 1.2),
    (0.3, 0.2, 0.15, 2.0),
    (-0.3, -0.1, 0.1, -1.0),
    (0, -0.4, 0.05, 4),
]


def scanner(beam="parallel", views=60, channels=96, arc=180, **changes):
    fan = beam != "parallel"
    values = {
        "beam": beam,
        "angles": np.radians(np.arange(views) * arc / views),
        "channels": channels,
        "pitch": 2.0 if fan else 1.0,
        "size": (channels, channels),
        "pixel": 1.0,
        "source_to_axis": 2.0 * channels,
        "source_to_detector": 4.0 * channels,
    }
    return Geometry(**values | changes)


def line_integrals(geometry, discs=DISCS, zoom=1.0):
    radius = zoom * geometry.channels * geometry.pitch / geometry.magnification / 2
    place = np.arange(geometry.channels) - (geometry.channels - 1) / 2 + geometry.offset
    place, direction = place * geometry.pitch, geometry.angles[:, None]
    if geometry.is_fan:
        near, far = geometry.distances
        fan = np.arctan(place / far) if geometry.beam == "fan-flat" else place / far
        place, direction = near * np.sin(fan), direction - fan
    total = np.zeros(geometry.shape)
    for x, y, r, mu in discs:
        miss = place / radius - x * np.cos(direction) - y * np.sin(direction)
        total += 2 * mu * np.sqrt(np.maximum(r**2 - miss**2, 0))
    return total.astype(np.float32)


def counts(sinogram, incident=1e4, sigma=0.0, seed=0):
    rng = np.random.default_rng(seed)
    photons = rng.poisson(incident * np.exp(-sinogram.astype(float)))
    return (photons + rng.normal(0, sigma, photons.shape)).astype(np.float32)


def keys(scan):
    """What our format holds for a scan."""
    newer = *FLAT, "spacing", "length_unit", "right_handed"
    plane = {name: value for name, value in vars(scan.geometry).items() if name not in newer}
    values = vars(scan) | plane | {"format_version": 1}
    unstored = "geometry", "channels", "corrections"
    return {k: v for k, v in values.items() if v is not None and k not in unstored}


def write_folder(path, stack, name="view"):
    path.mkdir(exist_ok=True)
    for index, image in enumerate(stack):
        tifffile.imwrite(path / f"{name}_{index}.tif", image)


def write_mat73(path, values):
    def fill(group, values):
        for name, value in values.items():
            if isinstance(value, dict):
                fill(group.create_group(name), value)
            elif isinstance(value, str):
                group[name] = np.array([[ord(c)] for c in value], "u2")
                group[name].attrs["MATLAB_class"] = np.bytes_("char")
            else:
                group[name] = np.atleast_2d(value).T

    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file, values)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_exchange(path, projections, flats, darks, angles, unit):
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = projections, angles
        file["exchange/data_white"], file["exchange/data_dark"] = flats, darks
        pitch = file.create_dataset("measurement/instrument/detector/pixel_size_x", data=6.5)
        pitch.attrs["units"] = "µm"
        if unit:
            file["exchange/theta"].attrs["units"] = unit


def write_nxtomo(path, projections, flats, darks, angles, unit):
    """With flats before and after, and an invalid frame among the projections."""
    runs = [darks, flats[:1], projections[:7], 0 * flats[:1], projections[7:], flats[1:]]
    kinds = np.repeat([2, 1, 0, 3, 0, 1], [len(run) for run in runs])
    rotation = np.zeros(len(kinds))
    rotation[kinds == 0] = angles
    with h5py.File(path, "w") as file:
        detector = file.create_group("entry0000/instrument/detector")
        detector["data"], detector["image_key"] = np.concatenate(runs), kinds
        detector.create_dataset("x_pixel_size", data=6.5e-6).attrs["units"] = np.bytes_("m")
        file["entry0000/sample/rotation_angle"] = rotation
        file["entry0000/data/data"] = h5py.SoftLink(detector["data"].name)
        if unit:
            file["entry0000/sample/rotation_angle"].attrs["units"] = unit
