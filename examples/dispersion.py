"""The energy of one excitation of the transverse-field Ising ring against its momentum, beside free fermions.

Run it with `python dispersion.py [SITES]`. It takes about a minute, and writes dispersion.png.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import mpimc

FIELD = 1.5


def lowest_level(sites, momentum, flip):
    """Its energy and error, at the wave number 2π × momentum / sites and that parity of the spins."""
    ring = mpimc.model("tfim", size=sites, field=FIELD, momentum=momentum, flip=flip)
    result = mpimc.solve(ring, eigenpairs=1, particles=2000, iterations=400, seed=1 + momentum)
    print(f"momentum {momentum}, flip {flip:+}: {result.eigenvalues[0]:.4f} ± {result.errors[0]:.2g}")
    for warning in result.warnings:
        print("   ", warning)
    return result.eigenvalues[0], result.errors[0]


def plot_dispersion(sites, momenta, file):
    ground, ground_error = lowest_level(sites, 0, flip=1)
    levels, errors = np.transpose([lowest_level(sites, momentum, flip=-1) for momentum in momenta])
    figure, waves = Figure(figsize=(5, 3.2), layout="constrained"), np.linspace(0, np.pi, 200)
    axes = figure.subplots()
    axes.plot(waves, 2 * abs(FIELD - np.exp(1j * waves)), color="grey", label="free fermions")
    axes.errorbar(
        2 * np.pi * np.array(momenta) / sites,
        levels - ground,
        np.hypot(errors, ground_error),
        fmt="o",
        label="mpimc",
    )
    axes.set(xlabel="wave number k", ylabel="E(k) − E₀", title=f"{sites} sites, Γ = {FIELD}")
    axes.legend()
    figure.savefig(file, dpi=130)


if __name__ == "__main__":
    size = int(sys.argv[1]) if len(sys.argv) > 1 else 48
    plot_dispersion(size, range(0, size // 2 + 1, max(size // 16, 1)), "dispersion.png")
