"""Electrons in orbitals, with integrals over one and two of them."""

from mpimc.families.molecules import family  # noqa: F401 (it registers itself)
