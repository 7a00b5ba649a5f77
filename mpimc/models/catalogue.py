"""Each built-in model's name and options. It imports nothing heavy: `mpimc --help` reads it."""

import math
from dataclasses import dataclass, replace

from mpimc import parsing
from mpimc.models.options import (
    EXPECTATIONS,
    FLIP,
    GEOMETRY,
    MOMENTUM,
    MOST_SITES,
    REQUIRED,
    START,
    SZ,
    UNSET,
    Option,
    file_name,
    layer,
    row_boundary,
    shape,
)


@dataclass(frozen=True)
class Model:
    summary: str
    options: dict[str, Option]
    builder: str  # module.function in this package, called with the options
    derive: str = ""  # the same, for physical quantities that follow from a list of (options, result)


def _size(most: int) -> Option:
    return Option(parsing.count(2, most), REQUIRED, "M", f"sites in the ring, from 2 to {most}")


_ENERGY = parsing.number(-20, 20)
_CROSS_SECTION = parsing.number(1e-9, 1e9)
_WHICH = parsing.choice(("magnitude", "lowest", "highest"))
_LAYER_CHOICES = MOMENTUM | EXPECTATIONS
_SPIN_CHOICES = MOMENTUM | FLIP | EXPECTATIONS
FILE_OPTIONS = ("file", "graph")  # a model has at most one, and results know it by its digest
_FIELD = Option(_ENERGY, 0.0, "H", "magnetic field over temperature (default 0)")

MODELS: dict[str, Model] = {
    "ising2d": Model(
        "transfer matrix of the square-lattice Ising model",
        {
            "size": Option(parsing.count(2, 4096), REQUIRED, "M", "spins in a row, from 2 to 4096"),
            "coupling": Option(_ENERGY, math.asinh(1) / 2, "NU", "J/kT (default: critical, 0.4406868)"),
            "field": _FIELD,
            "boundary": Option(row_boundary, "ring", "KIND", "ring (default) or open"),
            **_SPIN_CHOICES,
        },
        "lattices.ising2d",
    ),
    "ising3d": Model(
        "transfer matrix of the cubic-lattice Ising model",
        {
            "size": Option(layer, REQUIRED, "LxW", "sides of the periodic layer, such as 4x4"),
            "coupling": Option(_ENERGY, 0.221654626, "NU", "J/kT (default: critical, 0.221654626)"),
            "field": _FIELD,
            **_SPIN_CHOICES,
        },
        "lattices.ising3d",
    ),
    "potts": Model(
        "transfer matrix of the square-lattice Potts model",
        {
            "size": _size(1024),
            "states": Option(parsing.count(2, 16), 3, "Q", "states of a site, from 2 to 16 (default 3)"),
            "coupling": Option(
                _ENERGY,
                None,
                "K",
                "J/kT (default: critical, ln(1 + sqrt Q))",
                lambda options: math.log(1 + math.sqrt(options["states"])),
            ),
            **_LAYER_CHOICES,
        },
        "lattices.potts",
    ),
    "blume-capel": Model(
        "transfer matrix of the square-lattice Blume-Capel model",
        {
            "size": _size(2048),
            "coupling": Option(_ENERGY, 1.6431, "K", "J/kT (default 1.6431, near the tricritical point)"),
            "crystal_field": Option(_ENERGY, 3.23, "D", "cost of a spin that is not 0 (default 3.23)"),
            **_SPIN_CHOICES,
        },
        "lattices.blume_capel",
    ),
    "hard-squares": Model(
        "transfer matrix of the hard-square lattice gas",
        {
            "size": _size(4096),
            "fugacity": Option(parsing.number(1e-9, 1e9), 1.0, "Z", "weight of a particle (default 1)"),
            **_LAYER_CHOICES,
        },
        "lattices.hard_squares",
    ),
    "xxz": Model(
        "quantum transfer matrix of the infinite XXZ chain",
        {
            "temperature": Option(parsing.number(1e-6, 1e6), REQUIRED, "T", "in units of the coupling"),
            "anisotropy": Option(parsing.number(-1e3, 1e3), 1.0, "DELTA", "coupling along z (default 1)"),
            "field": Option(parsing.number(-1e3, 1e3), 0.0, "H", "along z (default 0)"),
            "trotter": Option(
                parsing.count(1, 2048), REQUIRED, "M", "steps in imaginary time, from 1 to 2048"
            ),
            "correlation": Option(
                parsing.choice(("longitudinal", "transverse")),
                "longitudinal",
                "KIND",
                "the sector: longitudinal (default), which has the free energy, or transverse",
            ),
        },
        "xxz.xxz",
        "xxz.thermodynamics",
    ),
    "tfim": Model(
        "lowest energies of the transverse-field Ising model",
        {
            **GEOMETRY,
            "field": Option(
                parsing.number(-1e6, 1e6), 1.0, "GAMMA", "transverse field (default 1, critical on a chain)"
            ),
            **START,
            **_SPIN_CHOICES,
        },
        "hamiltonians.tfim",
    ),
    "heisenberg": Model(
        "lowest energies of the spin-1/2 Heisenberg model",
        {**GEOMETRY, **SZ, **START, **_SPIN_CHOICES},
        "hamiltonians.heisenberg",
    ),
    "hubbard": Model(
        "lowest energies of the Hubbard model",
        {
            **GEOMETRY,
            "up": Option(
                parsing.count(0, MOST_SITES), None, "N", "spin-up electrons (default: half filling)"
            ),
            "down": Option(
                parsing.count(0, MOST_SITES), None, "N", "spin-down electrons (default: half filling)"
            ),
            "interaction": Option(parsing.number(-1e6, 1e6), 4.0, "U", "on-site energy over t (default 4)"),
            **SZ,
            **START,
            **_SPIN_CHOICES,
        },
        "hamiltonians.hubbard",
    ),
    "terms": Model(
        "a sum of terms on qubits, fermions or bosons, in OpenFermion's text",
        {
            "file": Option(file_name, REQUIRED, "FILE", "lines such as `-1.0 [Z0 Z1] +` or `0.5 [3^ 1] +`"),
            "which": Option(_WHICH, "lowest", "END", "lowest (default), highest or magnitude"),
            "size": Option(
                shape, UNSET, "LxW", "the periodic cells that --momentum refers to (default: a ring)"
            ),
            "site_states": Option(parsing.count(2, 128), UNSET, "Q", "for bosons: a site holds fewer than Q"),
            "count": Option(
                parsing.count(0, 2**16), UNSET, "N", "every state with N particles, or N qubits in state 1"
            ),
            **START,
            **MOMENTUM,
            **FLIP,
            **SZ,
        },
        "written_terms.terms",
    ),
    "fcidump": Model(
        "lowest energies of a molecule, from its integrals",
        {
            "file": Option(file_name, REQUIRED, "FILE", "an FCIDUMP, as Molpro, PySCF or Psi4 write it"),
            "electrons": Option(
                parsing.count(0, 400), UNSET, "N", "how many in all (default: the file's NELEC)"
            ),
            "sz": replace(SZ["sz"], help="total Sz, such as 0 or 1/2 (default: half the file's MS2)"),
            "irrep": Option(parsing.count(0, 2**60), UNSET, "N", "only this irrep, in the file's numbering"),
            "spin": replace(SZ["sz"], metavar="S", help="only this total spin, such as 0 or 3/2"),
            "frozen": Option(parsing.count(0, 200), UNSET, "N", "keep so many of the lowest orbitals full"),
        },
        "fcidump.fcidump",
    ),
    "slab": Model(
        "criticality of a bare slab, by one-speed neutron histories",
        {
            "width": Option(parsing.number(1e-9, 1e9), REQUIRED, "CM", "full thickness in cm"),
            "total": Option(_CROSS_SECTION, 0.3264, "SIGMA", "total cross-section per cm (default 0.3264)"),
            "scattering": Option(
                parsing.number(0, 1e9),
                0.225216,
                "SIGMA",
                "scattering cross-section per cm (default 0.225216)",
            ),
            "nu_fission": Option(
                _CROSS_SECTION, 0.264384, "SIGMA", "fission neutrons made per cm of flight (default 0.264384)"
            ),
        },
        "slab.slab",
    ),
    "matrix": Model(
        "a matrix from a Matrix Market or SciPy .npz file",
        {
            "file": Option(file_name, REQUIRED, "FILE", "Matrix Market (also gzipped), .npz or .npy"),
            "which": Option(
                _WHICH,
                "magnitude",
                "END",
                "magnitude (default), lowest or highest",
            ),
            "shift": Option(parsing.number(), None, "S", "iterate A - S (default: derived from the matrix)"),
        },
        "files.matrix",
    ),
    "operator": Model(
        "your own operator, from a Python file",
        {"file": Option(file_name, REQUIRED, "FILE.py", "defines `operator`, and optionally `small`")},
        "files.operator",
    ),
}
