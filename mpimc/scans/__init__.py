"""Scans: a run for each combination of some parameters' values."""
