"""Penalties for PWLS."""

from .edge import EdgePreserving
from .mars import Mars
from .mars_kernel import CompiledMars
from .protocol import Penalty, Sum

__all__ = ["CompiledMars", "EdgePreserving", "Mars", "Penalty", "Sum"]
