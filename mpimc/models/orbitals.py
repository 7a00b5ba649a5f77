"""Chooses the orbitals in which lattice fermions are sampled. It joins two families, so it lives here."""

import math

from mpimc.interface.family import Family

_FEWEST_STATES = 2**17  # the pilot solves a smaller space whole
_STATES_A_PARTICLE = 4  # signs cancel in any basis if the particles can fill it


def in_mildest_orbitals(family: Family, particles: int) -> Family:
    """One with the same levels and labels, or else the same. `particles` is 0 if they may grow."""
    if (fermions := family.fermions()) is None or family.labelling is None:
        return family
    states = math.prod(math.comb(fermions.species.size // len(fermions.counts), n) for n in fermions.counts)
    if states <= max(_FEWEST_STATES, _STATES_A_PARTICLE * particles):
        return family
    from mpimc.families.molecules.bands import in_bands

    return in_bands(fermions, family.labelling) or family
