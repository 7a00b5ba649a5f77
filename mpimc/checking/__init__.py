"""`mpimc.check`, and what the families share for it."""
