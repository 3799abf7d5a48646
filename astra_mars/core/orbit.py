"""The earlier name of `Geometry.poses`."""

from .geometry import Geometry

vectors = Geometry.poses
