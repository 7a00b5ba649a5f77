"""Counts what each rank does on up to 32 ranks, and models weak and strong scaling to 4,096.

The ranks may be oversubscribed, since only their counts are used. Times on many ranks are a model: the
network's speed is assumed, and its contention is left out.
"""

import math
import shutil
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import common
import numpy as np

MODELS = {
    "ring": "ising2d --size 48",
    "layer": "ising3d --size 12x12",
    "hamiltonian": "heisenberg --size 10x10",
}
FEW_PARTICLES = 128  # their iteration is all overhead
SETTLING = 2  # iterations before those that are counted, in which the first particles spread out
ITERATIONS = 16  # so that one of them sorts, even where the others do not
WORK = ("jump", "sort", "exchange", "comb")
COLLECTIVES = 10  # in an iteration, each of about log2(ranks) steps


class Counts(NamedTuple):
    """For one iteration of the busiest rank."""

    imbalance: float  # the worst phase's particles, over their mean
    bytes_per_particle: float
    messages: float


def counts_of(result: dict) -> Counts:
    profile, share = result["profile"], result["particles"] / result["ranks"]
    handled = [np.array(profile[phase]["particles"]) for phase in WORK]
    sent, messages = (
        np.sum([p[key] for p in profile.values()], axis=0).max() for key in ("bytes", "messages")
    )
    imbalance = max(x.max() / x.mean() for x in handled if x.any())
    return Counts(imbalance, sent / ITERATIONS / share, messages / ITERATIONS)


def loop_seconds(result: dict) -> float:
    return sum(phase["seconds"][0] for phase in result["profile"].values()) / ITERATIONS


def counted(model: str, particles: int, rank_counts: list[int], launcher: str) -> list[dict]:
    """The same iterations on each count of ranks. They go on from a checkpoint, so no pilot is counted."""
    line = f"{model} --seed 1 --particles {particles} --resume --iterations"
    with tempfile.TemporaryDirectory() as folder:
        (start := Path(folder, "start")).mkdir()
        common.run(f"{line} {SETTLING}", "--output", str(start / "run.h5"), quiet=True)
        return [
            common.run(
                f"{line} {SETTLING + ITERATIONS}",
                *("--output", str(shutil.copytree(start, Path(folder, str(ranks))) / "run.h5")),
                ranks=ranks,
                launcher=launcher,
                quiet=True,
            )
            for ranks in rank_counts
        ]


def study(model: str, arguments: Namespace) -> None:
    alone, *together = counted(model, arguments.particles, [1, *arguments.ranks], arguments.launcher)
    fixed = loop_seconds(*counted(model, FEW_PARTICLES, [1], arguments.launcher))
    per_particle = (loop_seconds(alone) - fixed) / arguments.particles
    print(f"\n{model}, one rank: {1e9 * per_particle:.0f} ns a particle, {1e3 * fixed:.2f} ms an iteration.")
    common.print_head(["Ranks", "Same bits as one", "Busiest rank / mean", "Bytes a particle", "Messages"])
    for result in together:
        counts, same = counts_of(result), result["eigenvalues"] == alone["eigenvalues"]
        common.print_row(
            result["ranks"], "yes" if same else "NO", *map(format, counts, (".2f", ".1f", ".0f"))
        )

    def efficiency(ranks: int, share: float) -> str:
        # Messages grow in proportion to the ranks, as they do when every rank writes to every other.
        messages = counts.messages * ranks / arguments.ranks[-1] + COLLECTIVES * math.log2(ranks)
        moving = share * counts.bytes_per_particle / arguments.bandwidth + messages * arguments.latency
        return f"{share * per_particle / (counts.imbalance * share * per_particle + moving + fixed):.0%}"

    weak, strong = (1e5, 1e6, 1e7), (1e8, 1e10)
    print(f"\nA model of efficiency, at {arguments.latency:g} s a message and {arguments.bandwidth:g} B/s:")
    common.print_head(["Ranks", *(f"{n:.0e} a rank" for n in weak), *(f"{n:.0e} in all" for n in strong)])
    for ranks in (64, 256, 1024, 4096):
        common.print_row(ranks, *(efficiency(ranks, n) for n in (*weak, *(n / ranks for n in strong))))


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--ranks", nargs="+", type=int, default=[16, 32], help="the model rests on the last")
    parser.add_argument("--particles", type=int, default=256_000)
    parser.add_argument("--latency", type=float, default=10e-6, help="assumed seconds a message, with Python")
    parser.add_argument("--bandwidth", type=float, default=4e8, help="assumed bytes a second for each rank")
    arguments = parser.parse_args()
    for name in arguments.models:
        study(MODELS[name], arguments)


if __name__ == "__main__":
    main()
