"""Sums of local terms: Hamiltonians and Markov generators."""

from mpimc.families.terms import family  # noqa: F401 (it registers itself)
