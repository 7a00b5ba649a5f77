import numpy as np
import pytest
from scipy import sparse

from mpimc.functions.hop_changes import HopChanges
from mpimc.functions.local_features import LocalFeatures
from mpimc.functions.site_functions import SiteFunctionsForm, padded
from mpimc.sites.graph import Relabelling
from mpimc.states.space import SiteSpace
from mpimc.trees import from_tree, to_tree

MONOMIALS = [(), (0,), (4,), (0, 1), (1, 1, 3), (0, 2, 2, 2)]


def random_form(random, space):
    """Five coordinates, of which the last is the parity of the sites in state 1."""
    drawn = {tuple(sorted(random.permutation(space.sites)[:size].tolist())) for size in [2] * 40 + [3] * 5}
    features = LocalFeatures(space, sorted(drawn | {(x,) for x in range(space.sites)}, key=len))
    weights, offsets = random.normal(size=(len(features), 5)) / 10, random.normal(size=5)
    on_sites = np.tile(features.contrasts[:, 1], space.sites) / space.site_states
    weights[:, 4], offsets[4] = (
        np.pad(on_sites, (0, len(features) - len(on_sites))),
        space.sites / space.site_states,
    )
    form = SiteFunctionsForm(
        supports=padded(features.supports),
        weights=weights,
        user_weights=np.empty((0, 5)),
        offsets=offsets,
        alternates=np.arange(5) == 4,
        monomials=padded(MONOMIALS),
        coefficients=random.normal(size=(len(MONOMIALS), 3)),
    )
    return features, form


@pytest.mark.parametrize(("sites", "states"), [(5, 2), (150, 2), (40, 3), (20, 5)])
def test_the_tables_give_the_polynomials_of_the_features(sites, states):
    random, space = np.random.default_rng(1), SiteSpace(sites, states, {})
    features, form = random_form(random, space)
    digits = random.integers(states, size=(300, sites))
    rows = np.column_stack([space.pack(digits), np.ones(300).view(np.uint64)])
    coordinates = form.weights.T @ features(rows) + form.offsets[:, None]
    coordinates[4] = (-1.0) ** (digits == 1).sum(axis=1)
    expected = form.coefficients.T @ [coordinates[list(monomial)].prod(axis=0) for monomial in MONOMIALS]
    assert np.allclose(from_tree(SiteFunctionsForm, to_tree(form)).on(space)(rows), expected, atol=1e-3)


def test_a_value_does_not_depend_on_the_other_rows_and_trimming_changes_none():
    random, space = np.random.default_rng(2), SiteSpace(70, 2, {})
    form = random_form(random, space)[1]
    form.coefficients[-2:] = 0
    rows = space.pack(random.integers(2, size=(300, 70)))
    functions, trimmed = form.on(space), form.trimmed(space)
    assert np.array_equal(functions(rows)[:, 131:], functions(rows[131:]))
    assert len(trimmed.offsets) == 3
    assert np.allclose(trimmed.on(space)(rows), functions(rows))


@pytest.mark.parametrize("states", [2, 3, 4])
def test_a_relabelling_turns_the_features_by_its_representation(states):
    random, space = np.random.default_rng(3), SiteSpace(4, states, {})
    supports = [
        (0,),
        (1,),
        (2,),
        (3,),
        (0, 1),
        (1, 2),
        (2, 3),
        (0, 3),
        (0, 1, 2),
        (1, 2, 3),
        (0, 2, 3),
        (0, 1, 3),
    ]
    features = LocalFeatures(space, supports)
    relabelling = Relabelling(
        np.array([1, 2, 3, 0]), np.array([random.permutation(states) for _ in range(4)])
    )
    digits = random.integers(states, size=(50, 4))
    images = features(space.pack(relabelling.apply(digits)))
    assert np.allclose(features.representation(relabelling) @ features(space.pack(digits)), images, atol=1e-5)


def test_the_changes_under_hops_are_those_of_whole_evaluations():
    random, space = np.random.default_rng(4), SiteSpace(70, 2, {})
    functions = random_form(random, space)[1].on(space)
    rows, flips = space.pack(random.integers(2, size=(700, 70))), 1 * (random.random((30, 70)) < 3 / 70)
    rates = random.normal(size=(30, 704)).clip(0).astype(np.float32)
    expected = sum(
        rates[n, :700] * (functions(rows ^ mask) - functions(rows))
        for n, mask in enumerate(space.pack(flips))
    )
    by_group = np.ascontiguousarray(rates.reshape(30, 11, 64).transpose(1, 0, 2))
    assert np.allclose(HopChanges(functions, sparse.csr_array(flips))(rows, by_group), expected)
