"""Sites of different sizes: a Heisenberg ring on which spins ½ and 1 alternate.

Run it with `python ferrimagnet.py` or `mpimc run ferrimagnet.py`.
"""

import mpimc


def ferrimagnet(cells):
    sizes = [2, 3] * cells

    def spin(axis, site):
        return mpimc.site_operator(axis, sizes[site])(site)

    bonds = mpimc.lattice("chain", 2 * cells).bonds()
    terms = [spin(axis, i) * spin(axis, j) for i, j in bonds for axis in ("sx", "sy", "sz")]
    # A site's state is S - Sᶻ, so this is Sᶻ = cells / 2, the total spin of the ground state.
    return mpimc.TermOperator(site_states=sizes, terms=terms, count=cells)


operator = ferrimagnet(8)
small = ferrimagnet(2)

if __name__ == "__main__":
    result = mpimc.solve(operator, seed=1)
    for value, error in zip(result.eigenvalues, result.errors, strict=True):
        print(f"eigenvalue {value:.7g} ± {error:.2g}")
