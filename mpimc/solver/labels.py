"""Finds the combinations of the test functions that have definite labels, once the pilot has ended."""

import numpy as np

from mpimc.interface.family import Family
from mpimc.interface.propagator import Propagator, Tests
from mpimc.interface.tuning import Tuning
from mpimc.particles.complex_weights import pair_basis
from mpimc.sites.labels.parts import Labels, Sample


def labels_of_tests(
    family: Family, tuning: Tuning, tests: Tests, propagator: Propagator
) -> tuple[list[Labels] | None, np.ndarray | None]:
    """A tuning's `labels` and `label_basis`. A level gets those of the combinations that it lies in."""
    labelling, states, weights = family.labelling, tuning.trial_states, tuning.trial_weights
    if labelling is None or states is None or weights is None:
        return None, None
    count, fixed = weights.shape[1], labelling.fixed(states[:1])
    if not labelling.varies(fixed):
        return [fixed] * count if fixed else None, None

    # A complex test function comes as its two parts.
    joining = pair_basis(count // 2).conj() if propagator.is_complex else np.eye(count)
    weights, count = weights @ joining, joining.shape[1]

    def of_particles(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return joining.T @ tests(rows)[: len(joining)], propagator.log_guide(rows).astype(float)

    kets, is_mixed = family.kets(of_particles, propagator), family.samples_first_vector(tuning)
    with np.errstate(all="ignore"):
        densities = abs(weights[:, :1] if is_mixed else weights) * abs(of_particles(states)[0].T) ** (
            1 + is_mixed
        )
        densities = densities if is_mixed else densities / np.maximum(densities.sum(axis=0), 1e-300)
        sample = Sample(densities.sum(axis=1), lambda places: states[places])
        parts = labelling.parts(kets, count, sample, fixed, is_mixed)
    # Levels that cannot be told apart are listed in this order, so the first vector's labels lead.
    basis = np.hstack([part.basis for part in parts])
    of_first = np.split(basis[0] * np.linalg.pinv(basis)[:, 0], np.cumsum([len(p.basis.T) for p in parts]))
    parts.insert(0, parts.pop(int(np.argmax([share.sum().real for share in of_first[:-1]]))))
    return [part.labels for part in parts for _ in part.basis.T], joining @ np.hstack(
        [part.basis for part in parts]
    )
