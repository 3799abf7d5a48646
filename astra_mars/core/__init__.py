"""Frozen, checked values: options, geometries, scans and results."""
