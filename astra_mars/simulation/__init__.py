"""Simulated scans, of a given image or of exact phantoms."""
