"""Matrices whose columns can only be sampled."""

from mpimc.families.sampled import family  # noqa: F401 (it registers itself)
