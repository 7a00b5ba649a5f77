"""The mean and the variance of the current in an asymmetric exclusion process on a half-filled ring.

Weigh each hop to the right by exp(h), and each to the left by exp(-h). The first eigenvalue λ(h) of that
tilted generator generates the cumulants of Q, the net number of hops in a long time t. So ⟨Q⟩ / t is λ'(0),
which is an expectation value, and Var Q / t is λ''(0), which is a response.
Run it with `python current.py` or `mpimc run current.py --eigenpairs 1`.
"""

import mpimc

RIGHT, LEFT = 1.0, 0.25
enter, leave, count = (mpimc.site_operator(name) for name in ("b+", "b", "n"))


def exclusion(size):
    bonds = mpimc.lattice("chain", size).bonds()  # each from i to i + 1
    right = RIGHT * sum(enter(j) * leave(i) for i, j in bonds)
    left = LEFT * sum(enter(i) * leave(j) for i, j in bonds)
    escapes = sum(RIGHT * count(i) * (1 - count(j)) + LEFT * count(j) * (1 - count(i)) for i, j in bonds)
    return mpimc.TermOperator(
        sites=size,
        terms=right + left - escapes,
        which="highest",
        count=size // 2,
        expectations={"mean current": right - left},
        responses={"variance": {"first": right - left, "second": right + left}},  # of exp(±h), at h = 0
    )


operator = exclusion(14)
small = exclusion(6)

if __name__ == "__main__":
    result = mpimc.solve(operator, eigenpairs=1, seed=1)
    mean, variance = result.expectations["mean current"], result.responses["variance"]
    print(f"mean {mean.values[0]:.7g} ± {mean.errors[0]:.2g}")
    print(f"variance {variance.value:.7g} ± {variance.error:.2g}")
