"""The parts of `reproduce_paper.py`, one a file."""
