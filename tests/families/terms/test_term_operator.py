"""Terms, however they are written, give the matrix that they stand for."""

import cProfile
import functools

import numpy as np
import pytest
import scipy.sparse
from sums_of_terms import X, Y, Z, by_columns, by_kronecker, free_fermions, heisenberg, random_terms, ring

import mpimc
from mpimc.families.terms.reach import is_mobile
from mpimc.interface.family import family_of
from mpimc.sites.conservation import conserved_parities, totals

x, y, z, n, create, remove = map(mpimc.site_operator, ("x", "y", "z", "n", "c+", "c"))


def matrix_of(sites, terms, **keywords):
    return by_columns(mpimc.TermOperator(sites=sites, terms=terms, **keywords)._tables)


@pytest.mark.parametrize(("sites", "states"), [(6, 2), (4, 3), (3, 5)])
@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_columns_are_those_of_the_kronecker_products(sites, states, unit):
    terms = [(where, unit * m) for where, m in random_terms(np.random.default_rng(states), sites, states)]
    np.testing.assert_allclose(
        matrix_of(sites, terms, site_states=states), by_kronecker(terms, sites, states), atol=1e-13
    )


@pytest.mark.parametrize("states", [2, 3])
def test_products_of_site_operators_keep_their_order(states):
    a, b = np.random.default_rng(0).normal(size=(2, states, states))
    first, second = mpimc.site_operator(a), mpimc.site_operator(b)
    written = (2 - first(2) * second(0) * second(2)) * np.float64(0.5) + first(1) ** 2 / 4
    expected = [((0,), np.eye(states)), ((2, 0), -0.5 * np.kron(a @ b, b)), ((1,), a @ a / 4)]
    np.testing.assert_allclose(
        matrix_of(3, written, site_states=states), by_kronecker(expected, 3, states), atol=1e-13
    )


def test_adding_to_a_sum_leaves_it_as_it_was():
    common = x(0) + x(1)
    one, other, twice = common + z(0), common + z(1), common + common
    assert [len(each) for each in (common, one, other, twice)] == [2, 3, 3, 4]
    np.testing.assert_array_equal(matrix_of(2, one - other), matrix_of(2, z(0) - z(1)))


def test_fermions_anticommute_in_any_order():
    def lowering(site):
        return functools.reduce(np.kron, [Z] * site + [np.array([[0, 1], [0, 0]])] + [np.eye(2)] * (5 - site))

    random = np.random.default_rng(1)
    written = sum(n(site) + create(site) * remove(site) for site in range(6))
    expected = sum(2 * lowering(site).T @ lowering(site) for site in range(6))
    for i, j, k, m in random.integers(6, size=(40, 4)):
        written += create(i) * remove(j) * remove(k) * create(m) + 0.3 * remove(i) * remove(m)
        expected += lowering(i).T @ lowering(j) @ lowering(k) @ lowering(m).T + 0.3 * lowering(i) @ lowering(
            m
        )
    np.testing.assert_allclose(matrix_of(6, written), expected, atol=1e-13)


def test_a_spin_among_fermions_commutes_with_them():
    hop, flip = matrix_of(3, free_fermions([(0, 2)])), matrix_of(3, x(1))
    np.testing.assert_array_equal(hop @ flip, flip @ hop)


def test_strings_cross_words():
    operator = mpimc.TermOperator(
        sites=200, terms=[functools.reduce(lambda a, b: a * b, map(z, range(2, 190))) * y(0) * y(199)]
    )
    digits = np.random.default_rng(2).integers(2, size=(100, 200))
    (batch,) = operator._tables.columns(operator._space.pack(digits))
    signs = (-1) ** (digits[:, 2:190].sum(axis=1) + digits[:, 0] + digits[:, 199] + 1)
    np.testing.assert_array_equal(batch.values[1::2], signs)
    digits[:, [0, 199]] ^= 1
    np.testing.assert_array_equal(operator._space.for_user(batch.rows[1::2]), digits)


@pytest.mark.parametrize(
    ("terms", "lowest"),
    [
        ([((1, 0), np.kron(Z, X)), ((0,), Z)], -np.sqrt(2)),
        ([(0, scipy.sparse.csr_array(X)), ((), 2.0)], 1),
        ([((0,), 2 * Z + 1j * Y)], -np.sqrt(3)),
        (create(0) * create(1) * remove(0) * remove(1), -1),
        (x(0) * x(0), 1),
        (y(0) + z(0), -np.sqrt(2)),
    ],
)
def test_conventions(terms, lowest):
    assert mpimc.exact(mpimc.TermOperator(sites=2, terms=terms), eigenpairs=1).eigenvalues[
        0
    ] == pytest.approx(lowest)


def test_a_generator_acts_on_probabilities():
    operator = mpimc.TermOperator(sites=1, terms=[((0,), [[-1, 2], [1, -2]])], which="highest")
    vectors = mpimc.exact(operator, eigenpairs=1).vectors
    np.testing.assert_allclose(
        vectors.weights[np.argsort(vectors.states[:, 0]), 0] / vectors.weights.sum(), [2 / 3, 1 / 3]
    )


@pytest.mark.parametrize(
    ("terms", "dtype", "symmetric"),
    [
        (heisenberg(ring(3)), float, True),
        (free_fermions(ring(3)), float, True),
        (2 * z(0) + 1j * y(0), float, False),
        (y(0) * z(2), complex, True),
        (1j * z(0), complex, False),
        (create(0) * remove(2) + (1 + 1e-9) * create(2) * remove(0), float, False),
    ],
)
def test_it_knows_whether_it_is_real_and_symmetric(terms, dtype, symmetric):
    family = family_of(mpimc.TermOperator(sites=3, terms=terms))
    assert (family.dtype, family.symmetric) == (dtype, symmetric)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"terms": [((0,), X), ((0, 1), X)]}, r"term 1 \(on sites \(0, 1\)\) needs a 4 × 4 matrix"),
        ({"terms": [((0, 0), np.eye(4))]}, "term 0 .* names a site twice"),
        ({"terms": [((20,), X)]}, "term 0 .* has the site 20; .* 0 to 19"),
        ({"terms": [((0.5,), X)]}, "term 0 .* has the site 0.5"),
        ({"terms": z(0) + x(-1)}, r"term 1 \(1 \* x\(-1\)\) has the site -1"),
        ({"terms": [((0,), [[0, np.nan], [1, 0]])]}, "term 0 .* has the element nan"),
        ({"terms": np.inf * x(0)}, "term 0 .* not finite"),
        ({"terms": 1e308 * x(0) + 1e308 * x(0)}, "overflow"),
        ({"terms": [((0,), [[0, 1], [1]])]}, "term 0 .* rows differ in length"),
        ({"terms": [((0,), "X")]}, "term 0 .* needs a matrix of numbers"),
        ({"terms": [(X, (0,))]}, "term 0 .* has the site"),
        ({"terms": [X]}, r"term 0 must be a pair \(sites, matrix\)"),
        ({"terms": [(range(13), X)]}, "term 0 .* is too large"),
        (
            {"sites": 30, "terms": functools.reduce(lambda a, b: a * b, map(n, range(30)))},
            "term 0 .* is too large",
        ),
        ({"terms": x(0), "site_states": 3}, "term 0 .* has x for sites of 2 states, not 3"),
        ({"terms": X}, "terms must be a list"),
        ({"terms": []}, "terms is empty"),
        ({"start": [0, 1]}, "each of the 20 sites .* has 2 entries"),
        ({"start": [2] * 20}, "from 0 to 1, not 2"),
        ({"start": "01" * 10}, "as a list of numbers"),
        ({"expectations": {"m": [((20,), Z)]}}, "expectation 'm': term 0"),
        ({"sites": 5000}, "sites must be a whole number from 1 to 4096"),
    ],
)
def test_bad_input_gets_one_line_that_names_it(keywords, message):
    with pytest.raises(mpimc.InputError, match=message) as refusal:
        mpimc.TermOperator(**{"sites": 20, "terms": x(0)} | keywords)
    assert "\n" not in str(refusal.value)


def exchange(states, first, second):
    matrix = np.zeros((states,) * 4)
    matrix[first, second, second, first] = 1
    return matrix.reshape(states**2, -1)


@pytest.mark.parametrize(
    ("terms", "states", "sums", "parities"),
    [
        (heisenberg(ring(4)), 2, 1, 1),
        (heisenberg(ring(4), 3), 3, 1, 1),
        (free_fermions([(0, 2), (1, 3)]), 2, 2, 2),
        (sum(x(i) * x(j) + z(i) for i, j in ring(4)), 2, 0, 1),
        (sum(z(i) * z(j) + x(i) for i, j in ring(4)), 2, 0, 0),
        (sum(create(i) * create(j) for i, j in ring(4)), 2, 1, 1),
        ([(bond, exchange(3, a, b)) for bond in ring(4) for a in range(3) for b in range(a)], 3, 2, 2),
    ],
)
def test_conserved_sums_commute_with_the_matrix(terms, states, sums, parities):
    operator = mpimc.TermOperator(sites=4, site_states=states, terms=terms)
    digits = np.indices((states,) * 4).reshape(4, -1).T
    new, old = np.nonzero(by_columns(operator._tables))
    counts, bits = (
        totals(operator._conserved, digits),
        totals(conserved_parities(operator._tables.pieces, 4, states), digits) % 2,
    )
    assert (counts.shape[1], bits.shape[1]) == (sums, parities)
    assert (counts[new] == counts[old]).all() and (bits[new] == bits[old]).all()


def test_a_run_never_picks_a_count_in_silence():
    with pytest.raises(mpimc.InputError, match=r"conserve a sum over sites.*give a start"):
        mpimc.solve(mpimc.TermOperator(sites=40, terms=heisenberg(ring(40))), particles=1000)


def test_exact_takes_the_whole_space_or_what_the_start_reaches():
    terms = heisenberg(ring(4)) + 3 * sum(map(z, range(4)))
    found = [
        mpimc.exact(mpimc.TermOperator(sites=4, terms=terms, start=s), eigenpairs=1)
        for s in (None, [0, 1, 0, 1])
    ]
    assert [each.eigenvalues[0] for each in found] == pytest.approx([-11, -2])


def test_complex_terms_that_are_not_hermitian_are_sent_to_exact():
    terms = sum(x(i) + 3e-7j * z(i) * z((i + 1) % 40) for i in range(40))
    with pytest.raises(mpimc.InputError, match=r"exact.*imaginary parts of up to 3e-07"):
        mpimc.solve(mpimc.TermOperator(sites=40, terms=terms), particles=1000)


@pytest.mark.parametrize(
    ("terms", "keywords", "curable"),
    [
        (heisenberg(ring(6)), {}, True),
        (heisenberg(ring(4), 3), {"sites": 4, "site_states": 3}, True),
        (heisenberg(ring(5)), {}, False),
        (heisenberg(ring(5)), {"which": "highest"}, True),
        (sum(x(i) * (1 + 0.5 * z(j)) for i, j in ring(6)), {}, True),
        (sum(x(i) * (1 + 1.5 * z(j)) for i, j in ring(6)), {}, False),
        (free_fermions(ring(6)), {"start": [1, 1, 1, 0, 0, 0]}, True),
        (free_fermions(ring(6)), {"start": [1, 1, 0, 0, 0, 0]}, False),
        (free_fermions([*ring(6), (0, 3)]), {"start": [1, 1, 1, 0, 0, 0]}, False),
    ],
)
def test_signs_of_site_states_make_every_hop_right(terms, keywords, curable):
    operator = mpimc.TermOperator(**{"sites": 6, "terms": terms} | keywords)
    family = family_of(operator)
    assert (family.signs is not None) == curable
    if curable:
        digits = np.indices((operator.site_states,) * operator.sites).reshape(operator.sites, -1).T
        kept = (
            np.flatnonzero(digits.sum(axis=1) == sum(operator.start))
            if operator.start
            else np.arange(len(digits))
        )
        signs = family.signs[np.arange(operator.sites), digits].prod(axis=1)
        expected = (signs[:, None] * by_columns(operator._tables) * signs)[np.ix_(kept, kept)]
        np.testing.assert_allclose(by_columns(family.rotated)[np.ix_(kept, kept)], expected)
        assert (
            (expected - np.diag(expected.diagonal())) * (1 if operator.which == "highest" else -1) >= 0
        ).all()


def test_set_up_takes_work_in_proportion_to_the_terms():
    def calls(reach):
        bonds = [(i, (i + step) % 1000) for i in range(1000) for step in range(1, 2 * reach, 2)]
        with cProfile.Profile() as profile:
            operator = mpimc.TermOperator(sites=1000, terms=heisenberg(bonds))
            assert len(operator._conserved) == 1 and family_of(operator).signs is not None
        return sum(entry.callcount for entry in profile.getstats())

    assert calls(8) < 5 * calls(2)  # a plain ring's equations are a special case, which needs no elimination


@pytest.mark.parametrize(
    ("terms", "said"),
    [
        ([((0,), [[-1, 2], [1, -2]])], 'need which="highest"'),
        ([((0,), [[-1, 1], [2, -2]])], "its rows add up to 0, but not its columns"),
        (heisenberg(ring(4)), "no sign problem"),
        (heisenberg(ring(3)), "sparse jump"),
    ],
)
def test_check_says_what_was_derived(terms, said):
    report = mpimc.check(mpimc.TermOperator(sites=4, terms=terms))
    assert report.passed and said in str(report)


@pytest.mark.parametrize(
    ("terms", "states", "mobile"),
    [
        (heisenberg(ring(4)), 2, True),
        (heisenberg(ring(4), 3), 3, True),
        (sum(x(i) * (1 + 0.5 * z(j)) for i, j in ring(4)), 2, True),
        (sum(x(i) * n(j) for i, j in ring(4)), 2, False),
        ([(bond, exchange(2, 0, 1)) for bond in ring(4)], 2, False),
        (
            [(bond, exchange(3, a, b)) for bond in ring(4) for a, b in [(0, 1), (1, 0), (0, 2), (2, 0)]],
            3,
            False,
        ),
    ],
)
def test_only_free_flips_and_exchanges_count_as_mobile(terms, states, mobile):
    operator = mpimc.TermOperator(sites=4, site_states=states, terms=terms)
    assert is_mobile(operator._tables.pieces, operator._space) == mobile
