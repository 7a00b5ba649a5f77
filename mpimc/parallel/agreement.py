"""Refuses ranks that were given different problems, whose particles would otherwise be mixed into one."""

from collections.abc import Mapping

from mpimc.errors import InputError
from mpimc.parallel.team import Team

_LONGEST_SHOWN = 60  # characters of a value; a digest tells the reader nothing


def require_agreement(team: Team, facts: Mapping[str, object]) -> None:
    """Collective. Every rank must hold the same facts. The message names the first that differs."""
    ours = {name: repr(value) for name, value in facts.items() if value is not None}
    first = team.broadcast(ours)

    def compare() -> None:
        for name in first | ours:
            there, here = first.get(name, "unset"), ours.get(name, "unset")
            if there != here:
                shown = max(len(there), len(here)) <= _LONGEST_SHOWN
                values = f" ({there} and {here})" if shown else ""
                raise InputError(
                    f"ranks 0 and {team.rank} differ in their {name}{values}, but they would share one run; "
                    "give all the same, or in Python give each group its own communicator with comm="
                )

    team.on_each(compare)
