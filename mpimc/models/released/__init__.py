"""The ring Hamiltonians as mpimc 0.1.0 built them, only to resume its checkpoints.

Their weights hold these guides, and their series these test functions. Nothing here may change.
"""

from mpimc.interface.family import Family, family_of

_OPTIONS = {
    "tfim": {"size", "field"},
    "heisenberg": {"size"},
    "hubbard": {"size", "up", "down", "interaction"},
}
_LARGEST = {"tfim": 1024, "heisenberg": 1024, "hubbard": 32}


def as_released(family: Family, fingerprint: str) -> Family:
    """The same model in its released form, if that is what has this fingerprint. Otherwise `family`."""
    name, options = family.source.get("model", ""), family.source.get("options", {})
    existed = options.keys() == _OPTIONS.get(name) and options["size"] in range(_LARGEST[name] + 1)
    if not existed or family.fingerprint() == fingerprint:
        return family
    from mpimc.models.released import hubbard, spin_rings

    released = family_of(getattr(hubbard if name == "hubbard" else spin_rings, name)(**options))
    released.source, released.sector_name = family.source, family.sector_name
    return released if released.fingerprint() == fingerprint else family
