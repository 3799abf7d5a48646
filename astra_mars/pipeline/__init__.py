"""The way from a Scan to a Reconstruction: a plan, its blocks, and their runs."""
