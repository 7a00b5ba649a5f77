"""Transfer matrices that are products of local factors. docs/factors.md describes the method."""

from mpimc.families.factors import family  # noqa: F401 (it registers itself)
