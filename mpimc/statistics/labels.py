"""A level's labels are those of the combinations of test functions in which its eigenvectors lie."""

import numpy as np

from mpimc.interface.tuning import Labels
from mpimc.sites.labels.parts import PURE
from mpimc.statistics.estimates import Estimates
from mpimc.statistics.question import Question

_APART = 3.0  # errors by which two values must differ for their order to be known
_SAME_RATE = 1e-3  # a pilot's rates agree so closely only where a symmetry makes levels degenerate


def labels_of(found: Estimates, columns: np.ndarray, errors: np.ndarray, question: Question) -> list[Labels]:
    """For the reported `columns`. `errors` are those of all the tracked values."""
    tuning, pencil = question.tuning, found.pencil
    if not tuning.labels:
        return []
    basis = np.eye(len(tuning.labels)) if tuning.label_basis is None else tuning.label_basis
    basis = basis[: len(pencil.images)].conj().T  # a vector that collapsed has been left out
    # [function, level]: the diagonal of each level's projector, whose trace is 1.
    shares = (basis @ pencil.images) * (pencil.left @ np.linalg.pinv(basis)).T
    one_level = found.values[:, None] == found.values
    order = np.r_[columns, np.setdiff1d(np.arange(len(found.values)), columns)]
    labels: dict[int, Labels] = {}
    for level in np.unique(one_level[:, order], axis=0):
        numbers = order[level].tolist()
        if numbers:
            members = _members(shares[:, numbers].sum(axis=1), tuning.labels, len(numbers))
            labels |= dict(zip(numbers, members, strict=True))

    # A level that is not reported may belong in the place of one that is. Only what they share is then known.
    least = np.minimum(errors[:, None], errors)
    noise = np.minimum(np.hypot(errors[:, None], errors), _APART * least)
    rates = question.rates_of(len(errors))
    rivals = (abs(found.values[:, None] - found.values) <= _APART * noise) & ~(
        one_level & np.isclose(rates[:, None], rates, rtol=_SAME_RATE, atol=0)
    )
    rivals[:, columns] = rivals[columns[: question.structure.known_places]] = False
    return [
        {
            name: value
            for name, value in labels.get(n, {}).items()
            if all(labels.get(m, {}).get(name) == value for m in np.flatnonzero(rivals[n]).tolist())
        }
        for n in columns.tolist()
    ]


def _members(shares: np.ndarray, known: list[Labels], size: int) -> list[Labels]:
    """A level's share in the functions with one set of labels counts the members that have it."""
    members: list[Labels] = []
    rest = []
    for labels in (labels for n, labels in enumerate(known) if labels not in known[:n]):
        share = shares[[labels == each for each in known]].sum()
        count = round(share.real) if abs(share - np.round(share.real)) < 1 - PURE and share.real > 0 else 0
        members += [labels] * count
        rest.append((labels, abs(share - count)))
    total = sum(share for _, share in rest)
    common = {
        name: value
        for name, value in max(rest, key=lambda pair: pair[1])[0].items()
        if sum(share for labels, share in rest if labels.get(name) == value) > PURE * total
    }
    return members + [common] * (size - len(members)) if len(members) <= size else [{}] * size
