"""The search for test and trial functions of an operator on sites. docs/method.md describes it."""

from mpimc.pilot.search.chain import Chain
from mpimc.pilot.search.stages import search_modes
from mpimc.pilot.search.tuning import SearchTuning

__all__ = ["Chain", "SearchTuning", "search_modes"]
