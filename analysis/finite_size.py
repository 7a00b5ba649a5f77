"""Finite-size scaling: central charges and magnetic dimensions in 2D, and the 3D Ising critical coupling.

It runs the job files in jobs/scaling that are not yet done, and fits their results. On a cluster, run them
first with `sbatch jobs/array.sbatch jobs/scaling`.
"""

import itertools
import math
from pathlib import Path

import common
import numpy as np
from matplotlib.figure import Figure

JOBS = Path(__file__).parents[1] / "jobs" / "scaling"
# Powers of 1/L in the corrections to c and to x. Potts has an irrelevant operator of dimension 14/5.
CORRECTIONS = {"ising2d": ([2], [2]), "potts": ([2], [0.8, 2])}
KNOWN = {"ising2d": (1 / 2, 1 / 8), "potts": (4 / 5, 2 / 15), "ising3d": 0.2216546}  # for display only
# The jobs' finest target. Small sizes are solved directly, but the fitted forms are not so precise.
LEAST_ERROR = 5e-5
CROSSING_POWER = 2.417  # 1/ν + ω in three dimensions, with ν = 0.630 and ω = 0.830


def fit(
    columns: list[np.ndarray], data: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, str]:
    """Weighted least squares: (coefficients, their errors, χ² / degrees of freedom)."""
    design = np.column_stack(columns) / errors[:, None]
    solver = np.linalg.pinv(design)
    coefficients = solver @ (data / errors)
    misfit = np.sum((design @ coefficients - data / errors) ** 2)
    return coefficients, np.linalg.norm(solver, axis=1), f"{misfit:.1f} / {len(data) - len(columns)}"


def conformal(model: str, results: list[dict], axes: list) -> None:
    """ln λ1 / L = f + π c / 6L² and ln(λ1 / λ2) = 2π x / L, each with its corrections."""
    rows = sorted(
        (r["options"]["size"], *(r["eigenvalues"][0][key] for key in ("log_abs", "relative_error")), *gap(r))
        for r in results
    )
    for smallest in (0, 1):  # the second fit shows what further corrections could change
        L, logs, log_errors, gaps, gap_errors = np.array(rows[smallest:]).T
        log_errors, gap_errors = np.maximum([log_errors, gap_errors], LEAST_ERROR)
        for_c, for_x = ([L**-power for power in powers] for powers in CORRECTIONS[model])
        casimir, turns = math.pi / (6 * L**2), L / (2 * math.pi)
        c, c_errors, c_fit = fit([casimir, L**0, *(casimir * x for x in for_c)], logs / L, log_errors / L)
        x, x_errors, x_fit = fit([L**0, *for_x], gaps * turns, gap_errors * turns)
        known_c, known_x = KNOWN[model]
        common.print_row(
            f"`{model}`, L = {L[0]:.0f} to {L[-1]:.0f}",
            *(common.with_error(c[0], c_errors[0]), f"{known_c:.4g}", c_fit),
            *(common.with_error(x[0], x_errors[0]), f"{known_x:.4g}", x_fit),
        )
        if not smallest:
            axes[0].errorbar(casimir, logs / L - c[1], log_errors / L, fmt="o-", label=model)
            axes[1].errorbar(1 / L, gaps * turns, gap_errors * turns, fmt="o-", label=model)


def gap(result: dict) -> tuple[float, float]:
    return result["gaps"][0]["value"], result["gaps"][0]["error"]


def crossings(results: list[dict], axis) -> None:
    """L ln(λ1 / λ2) is the same for all large L at the critical coupling."""
    rows = sorted(
        (int(r["options"]["size"].split("x")[0]), r["options"]["coupling"], *gap(r)) for r in results
    )
    sizes = sorted({row[0] for row in rows})
    curves = {
        L: np.array([(K, L * x, L * error) for size, K, x, error in rows if size == L]).T for L in sizes
    }
    for L, curve in curves.items():
        axis.errorbar(*curve, fmt="o-", label=f"{L}×{L}")

    def estimates(noise: np.random.Generator | None) -> list[float]:
        shapes = {
            L: np.polynomial.Polynomial.fit(K, np.log(noise.normal(x, errors) if noise else x), 2)
            for L, (K, x, errors) in curves.items()
        }
        middle, pairs = np.mean(curves[sizes[0]][0]), list(itertools.pairwise(sizes))
        met = [min((shapes[a] - shapes[b]).roots(), key=lambda K: abs(K - middle)).real for a, b in pairs]
        return [*met, np.polyfit([(a * b) ** (-CROSSING_POWER / 2) for a, b in pairs], met, 1)[1]]

    noise = np.random.default_rng(1)
    errors = np.std([estimates(noise) for _ in range(1000)], axis=0)
    names = [*(f"{a}×{a} and {b}×{b}" for a, b in itertools.pairwise(sizes)), "extrapolated"]
    common.print_head(["Crossing", "Coupling"])
    for name, value, error in zip(names, estimates(None), errors, strict=True):
        common.print_row(name, common.with_error(value, error))
    common.print_row("published", KNOWN["ising3d"])


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--jobs", type=Path, default=JOBS)
    parser.add_argument("--plot", type=Path, help="also draw the three scaling plots into this file")
    arguments = parser.parse_args()
    by_model: dict[str, list[dict]] = {model: [] for model in KNOWN}
    for job in sorted(arguments.jobs.glob("*.toml")):
        result = common.run("", str(job), "--resume", ranks=arguments.ranks, launcher=arguments.launcher)
        if not result["gaps"][0]["reliable"]:
            raise SystemExit(f"{job} is not reliable: {result['warnings']}")
        by_model[result["model"]].append(result)

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    axes = figure.subplots(1, 3)
    common.print_head(["Fit", "c", "Known", "χ² / dof", "x", "Known", "χ² / dof"])
    for model in CORRECTIONS:
        conformal(model, by_model[model], axes)
    crossings(by_model["ising3d"], axes[2])
    print(f"\n{sum(r['cpu_seconds'] for results in by_model.values() for r in results):.0f} CPU seconds")
    axes[0].set(xlabel="π / 6L²", ylabel="ln λ1 / L - f", title="The slope is c")
    axes[1].set(xlabel="1 / L", ylabel="L ln(λ1 / λ2) / 2π", title="The limit is x", xlim=(0, None))
    axes[2].set(xlabel="coupling", ylabel="L ln(λ1 / λ2)", title="3D Ising: the gaps cross")
    for axis in axes:
        axis.legend()
        axis.locator_params(nbins=5)
    if arguments.plot:
        figure.savefig(arguments.plot, dpi=80)


if __name__ == "__main__":
    main()
