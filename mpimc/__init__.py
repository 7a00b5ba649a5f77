"""Several extremal eigenpairs of very large matrices, by Monte Carlo.

The names in `__all__` are the public API. Every module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mpimc.version import __version__ as __version__

if TYPE_CHECKING:
    from mpimc.api import check, exact, load, resume, solve
    from mpimc.errors import InputError, RunError
    from mpimc.families.factors.lattice.operator import LatticeOperator
    from mpimc.families.factors.operator import FactorOperator
    from mpimc.families.molecules.operator import MolecularOperator
    from mpimc.families.sampled.operator import SampledOperator
    from mpimc.families.sparse.operator import SparseOperator
    from mpimc.families.terms.operator import TermOperator
    from mpimc.interface.operator import Histogram
    from mpimc.models import model
    from mpimc.models.geometry import lattice
    from mpimc.particles.random import uniform
    from mpimc.result import Result
    from mpimc.scans.running import scan
    from mpimc.sites.symmetry import Symmetry
    from mpimc.sites.terms.algebra import site_operator

__all__ = [
    "FactorOperator",
    "Histogram",
    "InputError",
    "LatticeOperator",
    "MolecularOperator",
    "Result",
    "RunError",
    "SampledOperator",
    "SparseOperator",
    "Symmetry",
    "TermOperator",
    "check",
    "exact",
    "lattice",
    "load",
    "model",
    "resume",
    "scan",
    "site_operator",
    "solve",
    "uniform",
]

# Loaded on first use, so that `mpimc --help` does not wait for numba.
_HOMES = {
    "FactorOperator": "families.factors.operator",
    "Histogram": "interface.operator",
    "InputError": "errors",
    "LatticeOperator": "families.factors.lattice.operator",
    "MolecularOperator": "families.molecules.operator",
    "Result": "result",
    "RunError": "errors",
    "SampledOperator": "families.sampled.operator",
    "SparseOperator": "families.sparse.operator",
    "Symmetry": "sites.symmetry",
    "TermOperator": "families.terms.operator",
    "check": "api",
    "exact": "api",
    "lattice": "models.geometry",
    "load": "api",
    "model": "models",
    "resume": "api",
    "scan": "scans.running",
    "site_operator": "sites.terms.algebra",
    "solve": "api",
    "uniform": "particles.random",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mpimc' has no attribute {name!r}")
    value = getattr(import_module(f"mpimc.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
