"""Scans larger than memory: passes through readings and volumes that stay on disk."""

from .choice import plan_for
from .validation import validate

__all__ = ["plan_for", "validate"]
