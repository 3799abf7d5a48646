"""Penalties for PWLS."""

from .edge import EdgePreserving
from .edge_kernel import CompiledEdges
from .mars import Mars
from .mars_kernel import CompiledMars
from .protocol import Penalty, Sum

__all__ = ["CompiledEdges", "CompiledMars", "EdgePreserving", "Mars", "Penalty", "Sum"]
