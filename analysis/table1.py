"""Table I of Booth and Gubernatis with the paper's settings, beside the default method.

It takes over an hour of CPU time. Stop it at any time: the same command continues.
"""

import math
from pathlib import Path

import common

PAPER = "--method paper --iterations 500"
RUNS = {
    16: f"{PAPER} --particles 1e6 --runs 20",
    32: f"{PAPER} --particles 1e6 --runs 20",
    48: f"{PAPER} --particles 5e6 --runs 20",
    60: f"{PAPER} --particles 5e6 --runs 3 --block-bits 10",
}
DEFAULT = "--particles 3e4 --iterations 700"
# (value, error) of both eigenvalues
PUBLISHED = {
    16: [(2.93307e6, 0.00008e6), (2.79482e6, 0.00010e6)],
    32: [(8.39311e12, 0.00049e12), (8.18807e12, 0.00061e12)],
    48: [(2.41522e19, 0.00019e19), (2.37481e19, 0.00054e19)],
}


def cells(estimates: list[tuple[float, float]], exact: list[float]) -> list[str]:
    unit = 10 ** math.floor(math.log10(exact[0]))
    return [
        text
        for (value, error), truth in zip(estimates, exact, strict=True)
        for text in (common.with_error(value / unit, error / unit), f"{(value - truth) / error:+.1f}")
    ]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--folder", type=Path, default=Path("results/table1"))
    parser.add_argument("--sizes", type=int, nargs="+", choices=RUNS, default=list(RUNS))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)

    def run(size: int, method: str, settings: str) -> dict:
        output = str(arguments.folder / f"{method}-{size}.h5")
        line = f"ising2d --size {size} {settings} --seed 1 --resume --checkpoint-every 2m --output"
        return common.run(line, output, ranks=arguments.ranks, launcher=arguments.launcher)

    results = {
        size: {"`--method paper`": run(size, "paper", RUNS[size]), "default": run(size, "default", DEFAULT)}
        for size in arguments.sizes
    }
    common.print_head(["m", "Source", "λ1", "σ", "λ2", "σ", "Reliable", "Steps", "CPU s"])
    for size, by_method in results.items():
        exact = [entry["exact"] for entry in by_method["default"]["eigenvalues"]]
        power = math.floor(math.log10(exact[0]))
        first, second = (f"{value / 10**power:.7f}" for value in exact)
        common.print_row(size, f"exact, in units of 1e{power}", first, "", second, *[""] * 4)
        if size in PUBLISHED:
            common.print_row("", "published", *cells(PUBLISHED[size], exact), *[""] * 3)
        for method, result in by_method.items():
            found = result["eigenvalues"]
            common.print_row(
                "",
                method,
                *cells([(entry["value"], entry["error"]) for entry in found], exact),
                ", ".join("yes" if entry["reliable"] else "no" for entry in found),
                f"{result['particle_steps']:.2g}",
                f"{result['cpu_seconds']:.0f}",
            )


if __name__ == "__main__":
    main()
