"""What an earlier release began. Its series still count, but its guide cannot be built again."""

from dataclasses import dataclass, field

import numpy as np

from mpimc.interface.structure import Structure
from mpimc.interface.tuning import Tuning
from mpimc.solver.run import Run
from mpimc.trees import Tree, from_tree

# All that is read of an old tuning, by the names of formats 1 and 2, with the names that it has now.
_RENAMED = {"level": "offset", "reseeds": "renews_trials", "seed_rate": "trial_rate"}
_UNCHANGED = ("shift", "sign", "power", "rates", "sector_basis", "doubts", "largest_event", "jump_cost")


@dataclass(eq=False, kw_only=True)
class EarlierPart:
    """The part of a record that belongs to one pilot. docs/file-format.md explains each field."""

    format: int
    fingerprint: str
    particles: int
    tuning: Tree  # as it was stored
    runs: list[Run]
    vectors: Tree | None = None
    structure: Structure = field(default_factory=Structure)
    misread: bool = False  # its runs are then kept, but do not count

    @property
    def for_statistics(self) -> Tuning:
        known = {
            _RENAMED.get(key, key): x for key, x in self.tuning.items() if key in (*_RENAMED, *_UNCHANGED)
        }
        return from_tree(Tuning, known)


def in_present_format(tree: Tree) -> Tree:
    """A record of format 1 or 2, with its pilot and its runs set aside, so that a new pilot comes next."""
    if "earlier" in tree or "tuning" not in tree:
        return tree
    tree, structure = dict(tree), {"known_places": _known_places(tree)}
    part = {key: tree.pop(key) for key in ("tuning", "vectors") if key in tree} | {
        "format": 2 if "sector" in tree else 1,
        "fingerprint": tree["fingerprint"],
        "structure": structure,
        "particles": tree["settings"]["particles"],
        "runs": {number: _with_present_names(run) for number, run in tree.pop("runs", {}).items()},
    }
    return tree | {"earlier": {"0": part}}


def _known_places(tree: Tree) -> int:
    """The operator is not at hand. Format 2 has its own verdict, and format 1 the first vector's signs."""
    if "reliable" in tree.get("estimates", {}):
        return int(tree["estimates"]["reliable"].sum())
    return int((tree["tuning"].get("seed_weights", -np.ones((1, 1)))[:, 0] >= 0).all())


def _with_present_names(run: Tree) -> Tree:
    state = {"trial_norms" if key == "seed_norms" else key: x for key, x in run["state"].items()}
    return run | {"state": state}
