"""Penalties for PWLS."""

from .edge import EdgePreserving
from .edge_cuda import CudaEdges
from .edge_kernel import CompiledEdges
from .mars import Mars
from .mars_cuda import CudaMars
from .mars_kernel import CompiledMars
from .protocol import Penalty, Sum

__all__ = [
    "CompiledEdges",
    "CompiledMars",
    "CudaEdges",
    "CudaMars",
    "EdgePreserving",
    "Mars",
    "Penalty",
    "Sum",
]
