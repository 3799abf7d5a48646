"""Projectors as linear operators, the choice among them, and FBP."""

from .choice import make_operator
from .protocol import Operator, as_linear_operator, majorizer

__all__ = ["Operator", "as_linear_operator", "majorizer", "make_operator"]
