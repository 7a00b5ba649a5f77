"""Matrices whose columns can be listed."""

from mpimc.families.sparse import family  # noqa: F401 (it registers itself)
