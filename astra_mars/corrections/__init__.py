"""Corrections of detector and beam faults, one file a fault."""
