"""Scans from files: one module a format, and the steps that they all go through."""

from .loading import load_scan
from .opening import open_scan
from .stack import Stack

__all__ = ["Stack", "load_scan", "open_scan"]
