"""What an earlier release began. Its series still count, but its guide cannot be built again."""

from dataclasses import dataclass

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
    tree = dict(tree)
    part = {key: tree.pop(key) for key in ("tuning", "vectors") if key in tree} | {
        "format": 2 if "sector" in tree else 1,
        "fingerprint": tree["fingerprint"],
        "particles": tree["settings"]["particles"],
        "runs": {number: _with_present_names(run) for number, run in tree.pop("runs", {}).items()},
    }
    return tree | {"earlier": {"0": part}}


def _with_present_names(run: Tree) -> Tree:
    state = {"trial_norms" if key == "seed_norms" else key: x for key, x in run["state"].items()}
    return run | {"state": state}
