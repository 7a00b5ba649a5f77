"""The built-in models by name, with their options. It imports nothing heavy: `mpimc --help` reads it."""

import hashlib
import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpimc import parsing
from mpimc.errors import InputError

if TYPE_CHECKING:
    from mpimc.interface.operator import Operator

REQUIRED: Any = object()


@dataclass(frozen=True)
class Option:
    """`derive` gives a default that depends on the options before this one."""

    parse: Callable[[Any], Any]
    default: Any
    metavar: str
    help: str
    derive: Callable[[Mapping[str, Any]], Any] | None = None


@dataclass(frozen=True)
class Model:
    summary: str
    options: dict[str, Option]
    builder: str  # module.function in this package, called with the options


def _layer(value: Any) -> str:
    text = "x".join(map(str, value)) if isinstance(value, tuple | list) else str(value)
    sides = re.fullmatch(r"\s*(\d{1,4})\s*(?:[xX×]\s*(\d{1,4})\s*)?", text)
    if sides:
        length, width = int(sides[1]), int(sides[2] or sides[1])
        if min(length, width) >= 2 and length * width <= 4096:
            return f"{length}x{width}"
    raise ValueError("must be two sides such as 4x4, each at least 2, with at most 4096 sites")


def _file(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in os.fspath(value):
        raise ValueError("must be a file name")
    return os.path.abspath(os.path.expanduser(value))


def _size(most: int) -> Option:
    return Option(parsing.count(2, most), REQUIRED, "M", f"sites in the ring, from 2 to {most}")


_ENERGY = parsing.number(-20, 20)
_CROSS_SECTION = parsing.number(1e-9, 1e9)
_FIELD = Option(_ENERGY, 0.0, "H", "magnetic field over temperature (default 0)")

MODELS: dict[str, Model] = {
    "ising2d": Model(
        "transfer matrix of the square-lattice Ising model",
        {
            "size": Option(parsing.count(2, 4096), REQUIRED, "M", "spins in a row, from 2 to 4096"),
            "coupling": Option(_ENERGY, math.asinh(1) / 2, "NU", "J/kT (default: critical, 0.4406868)"),
            "field": _FIELD,
            "boundary": Option(parsing.choice(("ring", "open")), "ring", "KIND", "ring (default) or open"),
        },
        "lattices.ising2d",
    ),
    "ising3d": Model(
        "transfer matrix of the cubic-lattice Ising model",
        {
            "size": Option(_layer, REQUIRED, "LxW", "sides of the periodic layer, such as 4x4"),
            "coupling": Option(_ENERGY, 0.221654626, "NU", "J/kT (default: critical, 0.221654626)"),
            "field": _FIELD,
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
        },
        "lattices.potts",
    ),
    "blume-capel": Model(
        "transfer matrix of the square-lattice Blume-Capel model",
        {
            "size": _size(2048),
            "coupling": Option(_ENERGY, 1.6431, "K", "J/kT (default 1.6431, near the tricritical point)"),
            "crystal_field": Option(_ENERGY, 3.23, "D", "cost of a spin that is not 0 (default 3.23)"),
        },
        "lattices.blume_capel",
    ),
    "hard-squares": Model(
        "transfer matrix of the hard-square lattice gas",
        {
            "size": _size(4096),
            "fugacity": Option(parsing.number(1e-9, 1e9), 1.0, "Z", "weight of a particle (default 1)"),
        },
        "lattices.hard_squares",
    ),
    "tfim": Model(
        "lowest energies of the transverse-field Ising ring",
        {
            "size": _size(1024),
            "field": Option(
                parsing.number(-1e6, 1e6), 1.0, "GAMMA", "transverse field (default: critical, 1)"
            ),
        },
        "spin_rings.tfim",
    ),
    "heisenberg": Model(
        "lowest energies of the spin-1/2 Heisenberg ring", {"size": _size(1024)}, "spin_rings.heisenberg"
    ),
    "hubbard": Model(
        "lowest energies of the Hubbard ring",
        {
            "size": _size(32),
            "up": Option(
                parsing.count(0, 32),
                None,
                "N",
                "spin-up electrons (default: half filling)",
                lambda options: (options["size"] + 1) // 2,
            ),
            "down": Option(
                parsing.count(0, 32),
                None,
                "N",
                "spin-down electrons (default: half filling)",
                lambda options: options["size"] // 2,
            ),
            "interaction": Option(parsing.number(-1e6, 1e6), 4.0, "U", "on-site energy over t (default 4)"),
        },
        "hubbard.hubbard",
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
            "file": Option(_file, REQUIRED, "FILE", "Matrix Market (also gzipped), .npz or .npy"),
            "which": Option(
                parsing.choice(("magnitude", "lowest", "highest")),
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
        {"file": Option(_file, REQUIRED, "FILE.py", "defines `operator`, and optionally `small`")},
        "files.operator",
    ),
}


def model(name: str, **options: Any) -> "Operator":
    """A built-in model, by a name that `mpimc run --help` lists.

    The options are those of `mpimc run NAME --help`, with underscores for hyphens.

    >>> import mpimc
    >>> mpimc.model("blume-capel", size=8, crystal_field=3.0).sites
    8
    """
    from mpimc.interface.family import family_of

    if name not in MODELS:
        raise parsing.unknown("model", str(name), MODELS)
    source: dict[str, Any] = {"model": name, "options": complete_options(name, options)}
    if "file" in source["options"]:
        source["sha256"] = _digest(Path(source["options"]["file"]))
    module, function = MODELS[name].builder.split(".")
    operator = getattr(import_module(f"mpimc.models.{module}"), function)(**source["options"])
    family_of(operator).source = source
    return operator


def rebuild(source: Mapping[str, Any], folder: str | os.PathLike[str]) -> "Operator":
    """The operator that a result in `folder` was made with. Its file may have moved there with it."""
    options = dict(source["options"])
    if "sha256" in source:
        recorded = Path(options["file"])
        found = [path for path in (recorded, Path(folder, recorded.name)) if os.path.isfile(path)]
        if not found:
            raise InputError(f"cannot find {recorded}; put it back, or beside the result file")
        unchanged = next((path for path in found if _digest(path) == source["sha256"]), None)
        if unchanged is None:
            raise InputError(f"{found[0]} has changed since the run began; restore it, or start a new run")
        options["file"] = unchanged
    return model(source["model"], **options)


def complete_options(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    known = MODELS[name].options
    for key in given:
        if key not in known:
            raise parsing.unknown(f"{name} option", key, known)
    options: dict[str, Any] = {}
    for key, option in known.items():
        if given.get(key) is not None:
            options[key] = parsing.parse(key, option.parse, given[key])
        elif option.default is REQUIRED:
            raise InputError(f"{name} needs a {key} ({option.help})")
        else:
            options[key] = option.derive(options) if option.derive else option.default
    return options


def _digest(path: Path) -> str:
    try:
        if path.exists() and not path.is_file():  # a pipe could be read only once, and never on a resume
            raise InputError(f"cannot read {path}: it is not a regular file")
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as problem:
        raise InputError(f"cannot read {path}: {problem.strerror}") from None
