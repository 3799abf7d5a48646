"""Scan readers, one file a format."""
