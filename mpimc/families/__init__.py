"""One folder for each kind of operator, behind mpimc.interface."""
