"""Cone beams: a matched pair of projectors for the CPU, ASTRA's for a GPU, and FDK."""
