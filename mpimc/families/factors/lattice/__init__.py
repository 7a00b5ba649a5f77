"""Transfer matrices with the same weights on every bond."""

from mpimc.families.factors.lattice import family  # noqa: F401 (it registers itself)
