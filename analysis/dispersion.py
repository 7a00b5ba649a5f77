"""The dispersion of the transverse-field Ising ring: its lowest odd level at each momentum, by Monte Carlo.

    mpirun -n 2 python analysis/dispersion.py --size 48 --field 1.5 --plot dispersion.png

Above the critical field that level is one free fermion, whose energy the table and the plot show beside it.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import mpimc
from mpimc.parallel.launch import launcher_rank


def fermion_energy(field, wave_numbers):
    return 2 * np.sqrt(1 + field**2 - 2 * field * np.cos(wave_numbers))


def odd_vacuum(size, field):
    """The odd levels are this, plus the energies of an odd number of fermions."""
    return -fermion_energy(field, 2 * np.pi * np.arange(size) / size).sum() / 2


def plot(path, size, field, momenta, results):
    figure = Figure((6, 4), layout="constrained")
    axes, waves = figure.subplots(), np.linspace(0, np.pi, 200)
    axes.plot(waves / np.pi, fermion_energy(field, waves), color="0.6", label="one free fermion")
    energies = [result.eigenvalues[0].real - odd_vacuum(size, field) for result in results]
    axes.errorbar(
        2 * momenta / size, energies, [result.errors[0] for result in results], fmt="o", label="mpimc"
    )
    axes.set(xlabel="momentum / π", ylabel="energy above the vacuum", title=f"{size} sites, Γ = {field:g}")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--size", type=int, default=48)
    parser.add_argument("--field", type=float, default=1.5, help="above 1")
    parser.add_argument("--points", type=int, default=7, help="momenta from 0 to π")
    parser.add_argument("--target-error", type=float, default=1e-4)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--plot", metavar="FILE.png")
    options = parser.parse_args()

    size, field, speaks = options.size, options.field, launcher_rank() == 0
    momenta, results = np.unique(np.linspace(0, size // 2, options.points).round().astype(int)), []
    if speaks:
        print("| Momentum | Energy | Error | Free fermions | Reliable | CPU s |\n" + "| --- " * 6 + "|")
    for momentum in momenta:
        operator = mpimc.model("tfim", size=size, field=field, momentum=momentum, flip=-1)
        result = mpimc.solve(operator, eigenpairs=1, target_error=options.target_error, seed=options.seed)
        results.append(result)
        exact = odd_vacuum(size, field) + fermion_energy(field, 2 * np.pi * momentum / size)
        if speaks:
            energies = f"{result.eigenvalues[0].real:.5f} | {result.errors[0]:.1e} | {exact:.5f}"
            print(
                f"| {momentum} | {energies} | {result.reliable[0]} | {result.cpu_seconds:.0f} |", flush=True
            )
    if speaks and options.plot:
        plot(options.plot, size, field, momenta, results)


if __name__ == "__main__":
    main()
